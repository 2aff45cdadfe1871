// Package pages shows a paged API, a MongoDB collection or a JSON file as a folder:
// a file for each page, items.jsonl for the whole collection, and info.json.
//
// Fill in [Defaults], and give it to [Open]. Read the [Source] through the
// methods of [view.Source], or show it on a mount with package fs.
package pages

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/internal/mirror"
	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cache/view"
	"github.com/larderfs/larder/internal/paged"
)

const (
	itemsName = "items.jsonl"
	infoName  = "info.json"
	maxPage   = 1 << 40
)

// Source is one folder under pages/. It is a [view.Source] and a [view.Keeper].
type Source struct {
	name   string
	config Config
	tree   *tree.Tree
	shelf  *inner.Shelf
	remote paged.Source
	mirror *mirror.Mirror
	// pagePrefix starts the keys of the pages and of the list's state.
	pagePrefix string

	ctx      context.Context
	stop     context.CancelFunc
	work     sync.WaitGroup
	restored sync.Once
	// saving keeps writes of the list's state in order, and storing those of pages. Both come before mu.
	saving, storing sync.Mutex

	mu sync.Mutex
	// changed is closed and replaced whenever a waiter may have something to see.
	changed     chan struct{}
	list, saved listState
	store
	reader
	jobs
	items itemsState
	// reported is info.json as it was last made.
	reported view.Info
}

var (
	_ view.Source = (*Source)(nil)
	_ view.Keeper = (*Source)(nil)
)

// Open sends no request. What an earlier source of this name left in the tree is used only if its settings match.
func Open(t *tree.Tree, name string, c Config) (*Source, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	s := &Source{name: name, config: c, tree: t, shelf: inner.Of(t).Shelf("pages/" + name), changed: make(chan struct{})}
	s.store, s.reader = newStore(), newReader(c)
	var itemsPrefix string
	s.pagePrefix, itemsPrefix = c.keyPrefixes()
	s.loadList()

	options := c.options()
	options.Saw, options.Learnt, options.Learn = s.saw, s.list.Learnt, s.learn
	var err error
	if s.remote, err = paged.Open(options); err != nil {
		return nil, err
	}
	s.mirror = &mirror.Mirror{
		Shelf: s.shelf, Key: itemsPrefix + itemsName, ID: c.idPath(), Modified: c.Modified, FromInclusive: c.FromInclusive,
		Options: mirror.Options{MaxChunks: c.MaxChunks, MinValidRatio: c.MinValidRatio}, Memory: inner.Of(t).Memory() / 16,
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	return s, nil
}

// Close ends all fetches, and waits for them.
func (s *Source) Close() error {
	s.mu.Lock()
	s.stop()
	s.broadcast()
	s.mu.Unlock()
	s.work.Wait()
	return s.remote.Close()
}

func pageName(page int) string { return fmt.Sprintf("%04d.json", page) }

// pageOf gives ENOENT for a name that is no page's.
func (s *Source) pageOf(name string) (int, error) {
	digits, isJSON := strings.CutSuffix(name, ".json")
	page, err := strconv.ParseUint(digits, 10, 64)
	if !isJSON || err != nil || page < 1 || page > maxPage {
		return 0, syscall.ENOENT
	}
	s.restored.Do(s.restore)
	return int(page), nil
}

// Stat sends no request. Any page exists, unless it is known to be past the end.
func (s *Source) Stat(_ context.Context, path string) (view.Info, error) {
	switch path {
	case "":
		return view.Info{Folder: true}, nil
	case infoName:
		file, err := s.openInfo()
		if err != nil {
			return view.Info{}, err
		}
		return file.Info(), file.Close()
	case itemsName:
		return s.statItems(), nil
	}
	page, err := s.pageOf(path)
	if err != nil {
		return view.Info{}, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isPastEnd(page) {
		return view.Info{}, syscall.ENOENT
	}
	return s.copies[page].info(path), nil
}

// List asks for the total once the TTL has passed. If that fails it lists what it knows, so that info.json can be found.
func (s *Source) List(ctx context.Context, path string) ([]view.Info, error) {
	if path != "" {
		if _, err := s.Stat(ctx, path); err != nil {
			return nil, err
		}
		return nil, syscall.ENOTDIR
	}
	s.restored.Do(s.restore)
	if err := s.checkTotal(ctx); err != nil {
		return nil, err
	}
	items := s.statItems()
	s.mu.Lock()
	defer s.mu.Unlock()
	const bytesPerEntry = 256
	count := min(s.listed(), max(int(inner.Of(s.tree).Memory()/bytesPerEntry), 100_000))
	entries := make([]view.Info, 0, count+2)
	for page := 1; page <= count; page++ {
		entries = append(entries, s.copies[page].info(pageName(page)))
	}
	return append(entries, view.Info{Name: infoName}, items), nil
}

// Open of a page is a page turn.
func (s *Source) Open(ctx context.Context, path string) (view.File, error) {
	switch path {
	case "":
		return nil, syscall.EISDIR
	case infoName:
		return s.openInfo()
	case itemsName:
		return s.openItems(ctx)
	}
	page, err := s.pageOf(path)
	if err != nil {
		return nil, err
	}
	got, err := s.turnTo(ctx, page)
	if err != nil {
		return nil, err
	}
	return view.Bytes(got.info(path), got.content), nil
}

func (s *Source) isFresh(since time.Time) bool {
	age := time.Since(since)
	return age >= 0 && age < s.config.TTL
}

// broadcast needs mu.
func (s *Source) broadcast() {
	close(s.changed)
	s.changed = make(chan struct{})
}

var errClosed = errors.New("the source has been closed")

// wait lets go of mu until something has changed, or a deadline has come, which may be zero.
func (s *Source) wait(ctx context.Context, deadline time.Time) error {
	if s.ctx.Err() != nil {
		return errClosed
	}
	var late <-chan time.Time
	if !deadline.IsZero() {
		late = time.After(time.Until(deadline))
	}
	changed := s.changed
	s.mu.Unlock()
	defer s.mu.Lock()
	select {
	case <-changed:
	case <-late:
	case <-ctx.Done():
	}
	return ctx.Err()
}
