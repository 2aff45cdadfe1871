// Package origin shows someone else's bucket, folder or web server, read-only, through the cache.
//
// Only the ranges that are read are fetched. What is cached still reads when
// the source does not answer. An open file is one version, or gives ESTALE.
//
// Fill in [Defaults], and give it to [Open]. Read the [Source] through the
// methods of [view.Source], or show it on a mount with package fs.
package origin

import (
	"context"
	"crypto/sha256"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cache/view"
	"github.com/larderfs/larder/internal/fetch"
	"github.com/larderfs/larder/internal/web"
)

// Source is an open origin: a [view.Source] and a [view.Keeper].
type Source struct {
	tree    *tree.Tree
	name    string
	ttl     time.Duration
	folders []string
	fetcher *fetch.Source
	// place stands for the source's URL, and access for that with its credentials and headers.
	place, access string

	stores
	confirmed *lru[time.Time]
	learning  sync.Mutex // orders the changes of facts
	lookups   flights[fact]
	listings  flights[listing]
	health    health
	blocks    *blockFetches
	copying   locks
	pins      pins
	// openVersions counts the open files of each version, and streams those that are read in order.
	openVersions counts
	streams      atomic.Int64

	ctx      context.Context
	cancel   context.CancelFunc
	starting sync.Mutex
	work     sync.WaitGroup
}

var _ interface {
	view.Source
	view.Keeper
} = (*Source)(nil)

// Open opens an origin on a store, and sends no request. It must be closed before the store.
func Open(t *tree.Tree, name string, c Config) (*Source, error) {
	fetcher, err := c.fetcher()
	if err != nil {
		return nil, err
	}
	s := &Source{
		tree: t, name: name, ttl: c.TTL, folders: c.folders(), fetcher: fetcher, place: digest(fetcher.ID()), access: accessOf(c),
		confirmed: newLRU[time.Time](inner.Of(t).Memory() / 64), blocks: newBlockFetches(inner.Of(t).Memory()),
	}
	s.stores = openStores(t, name, s.place)
	s.ctx, s.cancel = context.WithCancel(context.Background())
	if err := s.loadPins(); err != nil {
		s.mention(fmt.Errorf("cannot read its pins: %w", err)) // a damaged cache must still mount
	}
	return s, nil
}

func digest(content ...any) string {
	return fmt.Sprintf("%.16x", sha256.Sum256(fmt.Appendf(nil, "%q", content)))
}

func accessOf(c Config) string {
	user := ""
	if u, err := web.ParseURL(c.Source); err == nil {
		user = u.User.String()
	}
	return digest(user, c.Headers)
}

// Close ends all fetches.
func (s *Source) Close() error {
	s.starting.Lock()
	s.cancel()
	s.starting.Unlock()
	s.work.Wait()
	s.fetcher.Close()
	return nil
}

// background runs work that outlives its caller, unless the source is closed.
func (s *Source) background(work func()) (started bool) {
	s.starting.Lock()
	defer s.starting.Unlock()
	if s.ctx.Err() != nil {
		return false
	}
	s.work.Go(work)
	return true
}

func (s *Source) isWeb() bool    { return web.IsURL(s.fetcher.ID()) }
func (s *Source) isFolder() bool { return filepath.IsAbs(s.fetcher.ID()) }

func (s *Source) mention(err error) { s.tree.Mention(fmt.Errorf("origins/%s: %w", s.name, err)) }
