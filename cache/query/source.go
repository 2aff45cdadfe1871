// Package query caches the answers to MongoDB queries, and answers narrower queries from them.
//
// A [Source] shows each collection of a server, or of a folder of exports, as a folder.
// Each Q.json that is saved there gets a Q.result.jsonl and a Q.report.json. The source
// is not asked when cached answers provably hold all that a query needs; in doubt, it is.
//
// Fill in [Defaults], and give it to [Open]. Read the [Source] through the
// methods of [view.Source], or show it on a mount with package fs.
package query

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/query/internal/rows"
	"github.com/larderfs/larder/cache/query/internal/spool"
	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cache/view"
	"github.com/larderfs/larder/internal/mongo"
)

// Source is one database. It is safe for concurrent use.
type Source struct {
	tree   *tree.Tree
	name   string
	config Config
	db     database

	collections *collections
	catalog     *catalog
	history     *history
	pool        *spool.Pool
	tasks       *tasks
	flights     flights
	// silence is why the server last kept a request waiting in vain, until it answers again.
	silence atomic.Pointer[error]
}

var _ interface {
	view.Source
	view.Desk
	view.Keeper
} = (*Source)(nil)

// Open sends no request. What was cached under this name for another database is never used.
func Open(t *tree.Tree, name string, c Config) (*Source, error) {
	if !view.IsName(name) {
		return nil, errors.New("a source's name must be one that a folder can have")
	}
	if err := c.Check(); err != nil {
		return nil, err
	}
	answers, notes := inner.Of(t).Shelf("queries/"+name+"/answers"), inner.Of(t).Shelf("queries/"+name+"/notes")
	notes.HidePins()
	s := &Source{tree: t, name: name, config: c, pool: spool.NewPool(answers, inner.Of(t).Memory()/4)}
	s.db = exports{c.Source, rows.Sorter{Pool: s.pool}}
	if mongo.IsURI(c.Source) {
		db, err := mongo.Open(c.Source)
		if err != nil {
			return nil, err
		}
		s.db = server{db}
	}
	source := digest(s.db.identity())
	s.tasks = newTasks()
	s.collections = loadCollections(s.db, notes, s.tasks)
	s.catalog = newCatalog(answers, notes, source, c, inner.Of(t).Memory()/4)
	s.history = &history{shelf: notes, source: source, unstored: map[string]lastRun{}}
	// A folder that was seen before may be on a drive that is away. One that never was is a mistake.
	if _, known := s.collections.list(); !known && s.isExports() {
		if err := s.collections.refresh(s.tasks.ctx); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	s.tasks.start(func(context.Context) { s.catalog.lock()() })
	return s, nil
}

func (s *Source) isExports() bool {
	_, is := s.db.(exports)
	return is
}

// Close ends all runs.
func (s *Source) Close() error {
	s.tasks.stop()
	return s.db.close()
}

// Stat implements [view.Source].
func (s *Source) Stat(ctx context.Context, path string) (view.Info, error) {
	if isFolder(path) {
		return view.Info{Name: path, Folder: true}, s.findFolder(ctx, path)
	}
	f, suffix, err := s.queryOf(ctx, path)
	if err != nil {
		return view.Info{}, err
	}
	run, _ := s.history.get(f)
	return run.describe(f, suffix), nil
}

func (r lastRun) describe(f queryFile, suffix string) view.Info {
	switch {
	case suffix == reportSuffix && r.Ended != 0:
		return r.reportFile(f.sibling(suffix)).Info()
	case suffix == resultSuffix && r.Result.Version != "":
		return r.Result
	}
	return view.Info{Name: f.sibling(suffix), Modified: f.attr.Mtime}
}

// findFolder keeps a collection that has gone for as long as the user has files in it.
func (s *Source) findFolder(ctx context.Context, collection string) error {
	if collection == "" || s.hasFiles(ctx, collection) {
		return nil
	}
	if s.collections.has(collection) {
		if _, err := s.db.version(collection); !errors.Is(err, errNoExport) {
			return nil
		}
	}
	if err := s.collections.update(ctx); err != nil || s.collections.has(collection) {
		return err
	}
	return syscall.ENOENT
}

// List implements [view.Source]. It leaves out the user's own files, which are in [Source.Home].
func (s *Source) List(ctx context.Context, path string) (infos []view.Info, err error) {
	if path == "" {
		return s.listCollections(ctx)
	}
	if info, err := s.Stat(ctx, path); err != nil {
		return nil, err
	} else if !info.Folder {
		return nil, syscall.ENOTDIR
	}
	entries, err := s.entries(s.Home(ctx, path, false))
	for _, e := range entries {
		if f := (queryFile{path, e.Name, e.Attr}); f.isQuery() {
			run, _ := s.history.get(f)
			infos = append(infos, run.describe(f, resultSuffix), run.describe(f, reportSuffix))
		}
	}
	return infos, err
}

func (s *Source) listCollections(ctx context.Context) (infos []view.Info, err error) {
	homes, err := s.entries(s.subfolder(ctx, tree.Queries, s.name, false))
	if err != nil {
		return nil, err
	}
	var names []string
	for _, home := range homes {
		if s.hasFiles(ctx, home.Name) {
			names = append(names, home.Name)
		}
	}
	if err := s.collections.update(ctx); err != nil && (names == nil || ctx.Err() != nil) {
		return nil, err
	}
	known, _ := s.collections.list()
	for _, name := range slices.Compact(slices.Sorted(slices.Values(append(names, known...)))) {
		infos = append(infos, view.Info{Name: name, Folder: true})
	}
	return infos, nil
}

// Open implements [view.Source]. Opening a result runs its query; a query that is invalid or unsupported gives EINVAL.
func (s *Source) Open(ctx context.Context, path string) (view.File, error) {
	if isFolder(path) {
		return nil, syscall.EISDIR
	}
	f, suffix, err := s.queryOf(ctx, path)
	if err != nil {
		return nil, err
	}
	if suffix == reportSuffix {
		run, err := s.reported(ctx, f)
		if err != nil {
			return nil, err
		}
		return run.reportFile(f.sibling(suffix)), nil
	}
	out, err := s.runShared(ctx, f)
	if err != nil {
		return nil, err
	}
	return out.file()
}

// reported returns the last run, and makes one if there was none.
func (s *Source) reported(ctx context.Context, f queryFile) (lastRun, error) {
	if run, _ := s.history.get(f); run.Ended != 0 {
		return run, nil
	}
	return s.runThrough(ctx, f)
}

func (s *Source) runThrough(ctx context.Context, f queryFile) (lastRun, error) {
	out, err := s.runShared(ctx, f)
	if err != nil {
		return lastRun{}, err
	}
	defer out.Close()
	return out.finish(ctx)
}

// Run runs a query file of a collection's folder. A query that fails says so in its report.
func (s *Source) Run(ctx context.Context, collection, name string) (Report, error) {
	f, err := s.findQuery(ctx, collection, name)
	if err != nil {
		return Report{}, err
	}
	run, err := s.runThrough(ctx, f)
	return run.Report, err
}

// RunText is [Source.Run] for a query that is not saved there. Reports call it name.
func (s *Source) RunText(ctx context.Context, collection, name string, text []byte) (Report, error) {
	if !view.IsName(collection) || !view.IsName(name) {
		return Report{}, syscall.ENOENT
	}
	if err := s.findFolder(ctx, collection); err != nil {
		return Report{}, err
	}
	out, err := s.flights.share(ctx, s.tasks, "", func(ctx context.Context) *run {
		return s.newRun(ctx, queryFile{collection: collection, name: name}).do(text, nil)
	})
	if err != nil {
		return Report{}, err
	}
	defer out.Close()
	run, err := out.finish(ctx)
	return run.Report, err
}

// runShared lets all who open a result at the same time share one run.
func (s *Source) runShared(ctx context.Context, f queryFile) (*share, error) {
	version, _ := s.db.version(f.collection) // the run meets any error again
	return s.flights.share(ctx, s.tasks, digest(f.path(), f.stamp(), version), func(ctx context.Context) *run {
		return s.newRun(ctx, f).do(s.readQuery(ctx, f))
	})
}
