package origin

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/view"
	"github.com/larderfs/larder/internal/fetch"
)

const (
	maxEntries = 1_000_000
	// A listing answers lookups for as long as "ls -l" may take over it, even if the TTL is shorter.
	gracePerEntry   = time.Millisecond
	maxListingGrace = time.Minute
)

var errTooManyEntries = posixError{
	fmt.Sprintf("the folder has over %d entries, too many to list; its files still open by name", maxEntries), syscall.EFBIG,
}

type listingNote struct {
	stamp
	Count int    `json:"count"`
	Sum   []byte `json:"sum"`
}

func listingKey(folder string) string { return folder + "\x00" }

// List implements [view.Source]. A web server's folder shows the files that have been looked up.
func (s *Source) List(ctx context.Context, folder string) ([]view.Info, error) {
	if s.isWeb() {
		return s.listSeen(folder)
	}
	note, entries, known := s.storedEntries(folder)
	if known && note.within(s.ttl) {
		return entries, nil
	}
	fresh, err := refresh(ctx, s, &s.listings, folder, known, func() (listing, error) { return s.relist(folder, known) })
	switch {
	case err == nil:
		return entriesOf(fresh, entries[:0])
	case !known || ctx.Err() != nil || errors.Is(err, fetch.ErrNotFound) || errors.Is(err, errTooManyEntries):
		return nil, plainly(err)
	}
	s.mention(err)
	return entries, nil
}

func entriesOf(l listing, entries []view.Info) ([]view.Info, error) {
	entries = slices.Grow(entries, l.count)
	err := l.each(func(o fetch.Object) { entries = append(entries, infoOf(o.Name, fact{Object: o})) })
	return entries, err
}

// withListing reports whether a folder's listing is kept, and could be read.
func (s *Source) withListing(folder string, use func(listingNote, listing) error) bool {
	stored, found := s.lists.open(listingKey(folder))
	if !found {
		return false
	}
	defer stored.Close()
	note, readable := decodeNote[listingNote](stored.note)
	return readable && s.accept(listingKey(folder), &note.stamp) &&
		use(note, listing{stored, note.Count}) == nil
}

func (s *Source) storedEntries(folder string) (note listingNote, entries []view.Info, known bool) {
	known = s.withListing(folder, func(n listingNote, l listing) (err error) {
		note = n
		entries, err = entriesOf(l, nil)
		return err
	})
	return note, entries, known
}

func (s *Source) listedFact(name string) (f fact, known bool) {
	known = s.withListing(parentOf(name), func(note listingNote, l listing) error {
		o, found, err := l.find(path.Base(name))
		f = fact{Object: o, Absent: !found, stamp: note.stamp, grace: min(time.Duration(note.Count)*gracePerEntry, maxListingGrace)}
		return err
	})
	return f, known
}

// relist keeps a listing only if it is whole.
func (s *Source) relist(folder string, hasStale bool) (listing, error) {
	note := listingNote{stamp: s.newStamp()}
	var lines [][]byte
	err := s.ask(s.ctx, hasStale, func() error {
		if err := s.checkDrive(); err != nil {
			return err
		}
		lines = lines[:0]
		return s.fetcher.List(s.ctx, folder, func(o fetch.Object) error {
			s.health.noteAnswer()
			if lines = append(lines, encodeLine(o)); len(lines) > maxEntries {
				return errTooManyEntries
			}
			return nil
		})
	})
	if errors.Is(err, fetch.ErrNotFound) {
		_ = s.lists.delete(listingKey(folder)) // if it stays, it is stale
		s.learn(folder, fact{Absent: true, stamp: note.stamp})
	}
	if err != nil {
		return listing{}, err
	}
	content, count := encodeListing(lines)
	sum := sha256.Sum256(content)
	note.Count, note.Sum = count, sum[:]
	s.storeListing(folder, note, content)
	return listing{bytes.NewReader(content), count}, nil
}

func (s *Source) storeListing(folder string, note listingNote, content []byte) {
	s.learning.Lock()
	defer s.learning.Unlock()
	key := listingKey(folder)
	var old listingNote
	known := s.withListing(folder, func(n listingNote, _ listing) error {
		old = n
		return nil
	})
	switch {
	case known && old.checked.After(note.checked):
	case known && bytes.Equal(old.Sum, note.Sum):
		s.confirm(key, old.stamp, note.checked)
	default:
		if s.lists.put(key, encodeNote(note), content) == nil && s.pins.touches(folder) {
			_ = s.pins.settleName(s.lists.shelf, key) // the files in it read without it
		}
		if known && s.pins.covers(folder) {
			s.pins.relisted.Store(folder, true)
			s.tendLater(folder)
		}
	}
}

// listSeen stands in for the listing of a web server, so that evict and unpin find their files.
func (s *Source) listSeen(folder string) ([]view.Info, error) {
	seen, prefix := map[string]view.Info{}, strings.TrimPrefix(folder+"/", "/")
	err := each(s.facts.shelf, func(item inner.Item) error {
		rest, below := strings.CutPrefix(item.Key, prefix)
		if !below {
			return nil
		}
		f, readable := decodeNote[fact](item.Note)
		if !readable || f.Access != s.access || !f.isFile() {
			return nil
		}
		if name, _, deeper := strings.Cut(rest, "/"); deeper {
			seen[name] = view.Info{Name: name, Folder: true}
		} else {
			seen[name] = infoOf(name, f)
		}
		return nil
	})
	if f, known := s.storedFact(folder); err == nil && known && f.Presumed && len(seen) == 0 {
		return nil, syscall.ENOENT
	}
	return slices.SortedFunc(maps.Values(seen), func(a, b view.Info) int { return strings.Compare(a.Name, b.Name) }), err
}
