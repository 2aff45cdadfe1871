package origin

import (
	"bytes"
	"errors"
	"io"
	"strings"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/tree"
)

// stores is all that is kept of one source. Each key is a path, perhaps followed by a NUL and more.
type stores struct {
	facts, lists store
	// parts holds the blocks of files, and copies those files that can only be fetched whole.
	parts  store
	copies *inner.Shelf
}

func openStores(t *tree.Tree, name, place string) stores {
	shelf := func(kind string) *inner.Shelf { return inner.Of(t).Shelf("origins/" + name + "/" + place + "/" + kind) }
	return stores{
		facts:  store{shelf("facts"), newLRU[spare](inner.Of(t).Memory() / 64)},
		lists:  store{shelf("listings"), newLRU[spare](inner.Of(t).Memory() / 64)},
		parts:  store{shelf("blocks"), newLRU[spare](spareBlockBytes(inner.Of(t).Memory()))},
		copies: shelf("copies"),
	}
}

func spareBlockBytes(memory int64) int64 { return max(memory/16, 5*blockSize) }

func (s stores) shelves() []*inner.Shelf {
	return []*inner.Shelf{s.facts.shelf, s.lists.shelf, s.parts.shelf, s.copies}
}

func pathOf(key string) string {
	path, _, _ := strings.Cut(key, "\x00")
	return path
}

// store is a shelf, with a little memory for what finds no room there.
type store struct {
	shelf  *inner.Shelf
	spares *lru[spare]
}

type spare struct{ note, content []byte }

// item is open, and must be closed.
type item struct {
	io.ReaderAt
	io.Closer
	note []byte
}

// put says why the item is only in memory, if it is.
func (s store) put(key string, note, content []byte) error {
	err := s.shelf.Put(key, note, content)
	if err == nil {
		s.spares.delete(key)
		return nil
	}
	s.hold(key, note, bytes.Clone(content))
	_ = s.shelf.Delete(key) // if an older item stays, its own date tells
	return err
}

// hold keeps an item in memory alone.
func (s store) hold(key string, note, content []byte) {
	s.spares.put(key, spare{note, content}, len(note)+len(content))
}

// open takes any failure for a miss: the source still has the data.
func (s store) open(key string) (_ item, found bool) {
	if held, found := s.spares.get(key); found {
		return item{bytes.NewReader(held.content), io.NopCloser(nil), held.note}, true
	}
	r, err := s.shelf.Open(key)
	if err != nil {
		return item{}, false
	}
	return item{r, r, r.Item().Note}, true
}

func (s store) has(key string) bool {
	_, held := s.spares.get(key)
	return held || s.shelved(key)
}

func (s store) shelved(key string) bool {
	_, err := s.shelf.Stat(key)
	return err == nil
}

func (s store) delete(key string) error {
	s.spares.delete(key)
	return s.shelf.Delete(key)
}

// setPinned passes over an item that is not there.
func setPinned(shelf *inner.Shelf, key string, pinned bool) error {
	if err := shelf.SetPinned(key, pinned); !errors.Is(err, inner.ErrNotKept) {
		return err
	}
	return nil
}

// each visits a shelf's items until that fails.
func each(shelf *inner.Shelf, visit func(inner.Item) error) (err error) {
	failure := shelf.Each(func(item inner.Item) bool {
		err = visit(item)
		return err == nil
	})
	return errors.Join(err, failure)
}
