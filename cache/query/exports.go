package query

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"go.mongodb.org/mongo-driver/v2/bson"
	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/query/internal/extjson"
	"github.com/larderfs/larder/cache/query/internal/lang"
	"github.com/larderfs/larder/cache/query/internal/rows"
)

var exportSuffixes = []string{".json", ".jsonl"}

// clockTick is how long a file's times can stay the same while it changes.
const clockTick = 20 * time.Millisecond

// exports is a folder with a file for each collection.
type exports struct {
	dir    string
	sorter rows.Sorter
}

// checkExports leaves a missing folder to [Open], which knows whether it was ever there.
func checkExports(dir string) error {
	if info, err := os.Stat(dir); err == nil && !info.IsDir() {
		return fmt.Errorf("source %s is a file; name the folder that holds it", dir)
	}
	return nil
}

func (e exports) identity() string { return filepath.Clean(e.dir) }
func (exports) close() error       { return nil }

func unreadable(err error) error {
	return failure{errUnavailable, fmt.Sprintf("cannot read the exports (%v); check the source's path", err)}
}

func (e exports) collections(context.Context) (names []string, err error) {
	entries, err := os.ReadDir(e.dir)
	if err != nil {
		return nil, unreadable(err)
	}
	for _, entry := range entries {
		name, suffix := entry.Name(), filepath.Ext(entry.Name())
		if slices.Contains(exportSuffixes, suffix) && !strings.HasPrefix(name, ".") && !entry.IsDir() {
			names = append(names, strings.TrimSuffix(name, suffix))
		}
	}
	return names, nil
}

// find returns a collection's file.
func (e exports) find(collection string) (name string, stat unix.Stat_t, err error) {
	for _, suffix := range exportSuffixes {
		var found unix.Stat_t
		path := filepath.Join(e.dir, collection+suffix)
		switch err := unix.Stat(path, &found); {
		case errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENAMETOOLONG):
		case err != nil:
			return "", stat, unreadable(&fs.PathError{Op: "stat", Path: path, Err: err})
		case found.Mode&unix.S_IFMT != unix.S_IFREG:
		case name != "":
			return "", stat, failure{errBroken, fmt.Sprintf("both %s and %s hold this collection; keep one of them", name, collection+suffix)}
		default:
			name, stat = collection+suffix, found
		}
	}
	if name != "" {
		return name, stat, nil
	}
	if _, err := os.Stat(e.dir); err != nil {
		return "", stat, unreadable(err)
	}
	return "", stat, failure{errNoExport, fmt.Sprintf("%s holds no file %s.json or %[2]s.jsonl", e.dir, collection)}
}

func versionOf(stat unix.Stat_t) string { return fmt.Sprint(stat.Ino, stat.Size, stat.Mtim, stat.Ctim) }

func (e exports) version(collection string) (string, error) {
	_, stat, err := e.find(collection)
	if err != nil {
		return "", err
	}
	return versionOf(stat), nil
}

// describe waits until a further change of the file would show in its times.
func (e exports) describe(_ context.Context, collection string) (traits, error) {
	_, stat, err := e.find(collection)
	time.Sleep(min(clockTick, clockTick-time.Since(time.Unix(stat.Ctim.Unix()))))
	return traits{Version: versionOf(stat)}, err
}

// ask leaves an answer that can cover others in the file's order, and gives each row
// its position there. Whatever is made from such answers thus has the order that the file would give.
func (e exports) ask(ctx context.Context, collection string, t traits, q *lang.Query) rows.Rows {
	return func(yield func(rows.Row, error) bool) {
		var position uint64
		counted := func(yield func(bson.Raw, error) bool) {
			for doc, err := range e.documents(ctx, collection, t) {
				if position++; !yield(doc, err) {
					return
				}
			}
		}
		sort := e.sorter.Sort
		if keepsFileOrder(q) {
			sort = func(in rows.Documents, _ func([]byte, bson.Raw) ([]byte, error), _ int64) rows.Documents { return in }
		}
		for doc, err := range q.Answer(counted, sort) {
			if !yield(rows.Row{Position: position, Document: doc}, err) || err != nil {
				return
			}
		}
	}
}

func keepsFileOrder(q *lang.Query) bool {
	r := q.Request()
	return r.Pipeline == nil && r.Skip == 0 && r.Limit == 0
}

// documents reads one version of an export.
func (e exports) documents(ctx context.Context, collection string, t traits) rows.Documents {
	return func(yield func(bson.Raw, error) bool) {
		if err := e.read(ctx, collection, t, func(doc bson.Raw) bool { return yield(doc, nil) }); err != nil {
			yield(nil, err)
		}
	}
}

var errExportChanged = errors.New("the export changed while it was read; try again")

func (e exports) read(ctx context.Context, collection string, t traits, take func(bson.Raw) bool) error {
	name, _, err := e.find(collection)
	if err != nil {
		return err
	}
	file, err := os.OpenFile(filepath.Join(e.dir, name), os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return unreadable(err)
	}
	defer file.Close()
	var before, after unix.Stat_t
	if unix.Fstat(int(file.Fd()), &before) != nil || versionOf(before) != t.Version {
		return errExportChanged
	}
	for doc, docErr := range extjson.Documents(file) {
		if err = docErr; err != nil {
			break
		} else if ctx.Err() != nil {
			return ctx.Err()
		} else if !take(doc) {
			return nil
		}
	}
	if unix.Fstat(int(file.Fd()), &after) != nil || after.Size != before.Size || after.Mtim != before.Mtim {
		return errExportChanged
	} else if err != nil {
		return failure{errBroken, fmt.Sprintf("the export %s: %v", name, err)}
	}
	return nil
}
