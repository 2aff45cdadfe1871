package query

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"

	"github.com/larderfs/larder/cache/query/internal/lang"
	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cache/view"
)

const (
	querySuffix  = ".json"
	resultSuffix = ".result.jsonl"
	reportSuffix = ".report.json"
)

// MaxSize is the size of the largest query file.
const MaxSize = lang.MaxSize

// IsGenerated says whether a name is that of a result or a report.
func IsGenerated(name string) bool {
	return strings.HasSuffix(name, resultSuffix) || strings.HasSuffix(name, reportSuffix)
}

// IsQuery says whether a file of this name, in a collection's folder, gets a result and a report.
func IsQuery(name string) bool {
	stem, ok := strings.CutSuffix(name, querySuffix)
	return ok && stem != "" && !IsGenerated(name)
}

// Generated implements [view.Desk].
func (*Source) Generated(name string) bool { return IsGenerated(name) }

// Home implements [view.Desk]. A collection's files are in NAME/COLLECTION below [tree.Queries].
func (s *Source) Home(ctx context.Context, path string, create bool) (tree.Ino, error) {
	if !view.IsName(path) {
		return 0, syscall.EPERM
	}
	top, err := s.subfolder(ctx, tree.Queries, s.name, create)
	if err != nil {
		return 0, err
	}
	return s.subfolder(ctx, top, path, create)
}

func (s *Source) subfolder(ctx context.Context, parent tree.Ino, name string, create bool) (tree.Ino, error) {
	attr, err := s.tree.Lookup(parent, name)
	if create && errors.Is(err, syscall.ENOENT) {
		spec := tree.Spec{Mode: syscall.S_IFDIR | 0o755, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
		if attr, err = s.tree.Make(ctx, parent, name, spec); errors.Is(err, syscall.EEXIST) {
			attr, err = s.tree.Lookup(parent, name)
		}
	}
	return attr.Ino, err
}

// entries lists a folder of the store, given the outcome of looking for it.
func (s *Source) entries(folder tree.Ino, err error) (all []tree.Entry, _ error) {
	if errors.Is(err, syscall.ENOENT) {
		return nil, nil
	}
	for listing, after, before := s.tree.List(folder), int64(0), int64(-1); err == nil && after != before; {
		before = after
		err = listing.Read(after, true, func(e tree.Entry) bool {
			all, after = append(all, e), e.Position
			return true
		})
	}
	return all, err
}

// hasFiles says whether the user has saved anything in a collection's folder.
func (s *Source) hasFiles(ctx context.Context, collection string) (found bool) {
	if home, err := s.Home(ctx, collection, false); err == nil {
		_ = s.tree.List(home).Read(0, false, func(tree.Entry) bool { // a listing of the folder reports any damage
			found = true
			return false
		})
	}
	return found
}

// queryFile is one version of a query that the user has saved.
type queryFile struct {
	collection, name string
	attr             tree.Attr
}

func (f queryFile) path() string { return f.collection + "/" + f.name }

func (f queryFile) sibling(suffix string) string {
	return strings.TrimSuffix(f.name, querySuffix) + suffix
}

// stamp changes whenever the file is saved.
func (f queryFile) stamp() string {
	return fmt.Sprint(f.attr.Ino, f.attr.Size, f.attr.Mtime.UnixNano(), f.attr.Ctime.UnixNano())
}

func (f queryFile) isQuery() bool {
	return IsQuery(f.name) && f.attr.Mode&syscall.S_IFMT == syscall.S_IFREG
}

func (s *Source) findQuery(ctx context.Context, collection, name string) (f queryFile, err error) {
	f = queryFile{collection: collection, name: name}
	home, err := s.Home(ctx, collection, false)
	if err == nil {
		f.attr, err = s.tree.Lookup(home, name)
	}
	if err == nil && !f.isQuery() {
		err = syscall.ENOENT
	}
	return f, err
}

// queryOf finds the query file that a generated path belongs to, and says which of its siblings that is.
func (s *Source) queryOf(ctx context.Context, path string) (f queryFile, suffix string, err error) {
	collection, name, _ := strings.Cut(path, "/")
	for _, suffix := range []string{resultSuffix, reportSuffix} {
		if stem, ok := strings.CutSuffix(name, suffix); ok && view.IsName(name) {
			f, err = s.findQuery(ctx, collection, stem+querySuffix)
			return f, suffix, err
		}
	}
	return f, "", syscall.ENOENT
}

// exists errs on the side of yes.
func (s *Source) exists(ctx context.Context, collection, name string) bool {
	_, err := s.findQuery(ctx, collection, name)
	return !errors.Is(err, syscall.ENOENT)
}

func (s *Source) readQuery(ctx context.Context, f queryFile) ([]byte, error) {
	file, err := s.tree.Open(f.attr.Ino)
	if err != nil {
		return nil, err
	}
	defer file.Release()
	text := make([]byte, min(f.attr.Size, MaxSize+1))
	n, err := file.ReadAtContext(ctx, text, 0)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return text[:n], err
}

// Remove implements [view.Desk]. For a report it forgets the last run, and for a result the query's own answer too.
func (s *Source) Remove(ctx context.Context, path string) error { return s.forget(ctx, path, false) }

func (s *Source) forget(ctx context.Context, path string, evicting bool) error {
	f, suffix, err := s.queryOf(ctx, path)
	if err != nil {
		return err
	}
	if suffix == resultSuffix {
		if text, err := s.readQuery(ctx, f); err == nil {
			if q, err := lang.Parse(text); err == nil {
				s.adopt(ctx, f, q)
			}
		}
		s.catalog.forget(f.collection, !evicting, func(name string) bool {
			return name == f.name || (evicting && !s.exists(ctx, f.collection, name))
		})
	}
	return s.history.forget(f)
}

func (s *Source) adopt(ctx context.Context, f queryFile, q *lang.Query) {
	s.catalog.adopt(f.collection, f.name, q, func(name string) bool { return s.exists(ctx, f.collection, name) })
}
