package tree

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/larderfs/larder/cache/internal/inner"
)

func wantItem(t *testing.T, s *inner.Shelf, key, note string, content []byte) {
	t.Helper()
	gotNote, got, err := s.Get(key)
	must(t, err)
	if string(gotNote) != note || !bytes.Equal(got, content) {
		t.Fatalf("%s has the note %q and %d bytes, want %q and %d others", key, gotNote, len(got), note, len(content))
	}
}

func keysOf(t *testing.T, s *inner.Shelf) (keys []string) {
	t.Helper()
	must(t, s.Each(func(item inner.Item) bool {
		keys = append(keys, item.Key)
		return true
	}))
	return keys
}

func TestShelfKeepsItemsOverARestart(t *testing.T) {
	s := newStore(t, Options{MaxSize: 32 * mib})
	for _, size := range []int{0, 1, mib, 2*mib + 5} {
		must(t, s.shelf("a").Put(fmt.Sprint(size), []byte("first"), noise(1, size)))
	}
	must(t, s.shelf("a").SetNote("1", []byte("second")))
	must(t, s.shelf("b").Put("1", nil, []byte("other")))
	s.crash()
	must(t, s.Reclaim())
	wantItem(t, s.shelf("a"), "0", "first", nil)
	wantItem(t, s.shelf("a"), "1", "second", noise(1, 1))
	wantItem(t, s.shelf("a"), fmt.Sprint(2*mib+5), "first", noise(1, 2*mib+5))
	for _, key := range keysOf(t, s.shelf("a")) {
		must(t, s.shelf("a").Delete(key))
	}
	must(t, s.Reclaim())
	if a, b := keysOf(t, s.shelf("a")), keysOf(t, s.shelf("b")); a != nil || len(b) != 1 {
		t.Errorf("after clearing one shelf they hold %q and %q", a, b)
	}
	if left := s.shelves.Packs.Footprint(); left > 256*kib {
		t.Errorf("deleted items still take %d bytes", left)
	}
}

func TestShelfEvictsTheLeastRecentlyUsed(t *testing.T) {
	s := newStore(t, Options{MaxSize: 16 * mib})
	shelf := s.shelf("a")
	for _, key := range []string{"idle", "used", "pinned", "open"} {
		must(t, shelf.Put(key, nil, noise(2, 300*kib)))
	}
	must(t, shelf.SetPinned("pinned", true))
	s.reopen()
	shelf = s.shelf("a")
	open, err := shelf.Open("open")
	must(t, err)
	defer open.Close()
	must(t, shelf.Delete("open"))
	for i := range 100 {
		must(t, shelf.Put(fmt.Sprint(i), nil, noise(uint64(i), 400*kib)))
		wantItem(t, shelf, "used", "", noise(2, 300*kib))
	}
	wantItem(t, shelf, "pinned", "", noise(2, 300*kib))
	_, err = shelf.Stat("idle")
	wantErr(t, err, inner.ErrNotKept)
	got, err := io.ReadAll(io.NewSectionReader(open, 0, mib))
	if must(t, err); !bytes.Equal(got, noise(2, 300*kib)) {
		t.Error("the open item changed")
	}
}

func TestShelvesGiveWayToFilesAndDeleteNone(t *testing.T) {
	fill := func(s *store) (files int) {
		for s.put(fmt.Sprint(files), noise(uint64(files), 100*kib)) == nil {
			files++
		}
		return files
	}
	alone := fill(newStore(t, Options{MaxSize: 16 * mib}))
	s := newStore(t, Options{MaxSize: 16 * mib})
	for i := range 3000 {
		must(t, s.shelf("a").Put(fmt.Sprint(i), nil, noise(uint64(i), 5*kib)))
	}
	if beside := fill(s); beside < alone*95/100 {
		t.Errorf("%d files fit beside a full shelf, and %d alone", beside, alone)
	}
	s.options.Evict = true
	s.reopen()
	wantErr(t, s.shelf("a").Put("large", nil, noise(1, 2*mib)), syscall.ENOSPC)
	if room := s.shelf("a").Room(); room > mib || !s.has("0") {
		t.Errorf("a full cache offers %d bytes, or has lost a file", room)
	}
}

func TestAnItemAsLargeAsTheRoomFits(t *testing.T) {
	s := newStore(t, Options{MaxSize: 8 * mib})
	for i := range 5 {
		must(t, s.shelf("a").Put(fmt.Sprint(i), nil, noise(3, int(s.shelf("a").Room()))))
	}
	s.options.MaxSize = 64 * mib
	s.reopen()
	must(t, s.shelf("a").Put("large", nil, noise(3, 30*mib)))
	must(t, s.Close())
	s.options.MaxSize = 8 * mib
	s.sim.Before(nil)
	s.open()
	if used := s.sim.Usage(); used > 8*mib {
		t.Errorf("under a lower limit the folder takes %d bytes", used)
	}
}

func TestADamagedItemIsDroppedAndNothingIsReadable(t *testing.T) {
	dir, secret := t.TempDir(), "the plain secret "
	tree, err := openDir(dir, Options{})
	must(t, err)
	must(t, tree.shelf(secret).Put(secret, []byte(secret), append(noise(4, mib), strings.Repeat(secret, 3)...)))
	must(t, tree.Close())
	must(t, filepath.WalkDir(dir, func(path string, entry os.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		stored, err := os.ReadFile(path)
		if bytes.Contains(stored, []byte(secret)) {
			t.Errorf("%s is readable", path)
		}
		if err == nil && filepath.Base(filepath.Dir(path)) == "shelves" {
			stored[1000]++
			err = os.WriteFile(path, stored, 0)
		}
		return err
	}))
	tree, err = openDir(dir, Options{})
	must(t, err)
	defer tree.Close()
	_, _, err = tree.shelf(secret).Get(secret)
	wantErr(t, err, inner.ErrNotKept)
	_, err = tree.shelf(secret).Stat(secret)
	wantErr(t, err, inner.ErrNotKept)
}

func TestAnOpenItemIsWholeWhateverOthersDo(t *testing.T) {
	s := newStore(t, Options{MaxSize: 8 * mib})
	var users sync.WaitGroup
	for seed := range uint64(4) {
		users.Go(func() {
			random, shelf := rand.New(rand.NewPCG(seed, 0)), s.shelf("a")
			for range 150 {
				key, size := fmt.Sprint(random.IntN(40)), random.IntN(300*kib)
				var err error
				switch random.IntN(8) {
				case 0:
					err = errors.Join(shelf.Delete(key), s.shelves.Reclaim())
				case 1, 2, 3:
					err = shelf.Put(key, nil, noise(uint64(size), size))
				default:
					err = readWhole(shelf, key)
				}
				if err != nil && !errors.Is(err, syscall.ENOSPC) {
					t.Error(err)
				}
			}
		})
	}
	users.Wait()
}

func readWhole(shelf *inner.Shelf, key string) error {
	r, err := shelf.Open(key)
	if errors.Is(err, inner.ErrNotKept) {
		return nil
	} else if err != nil {
		return err
	}
	defer r.Close()
	got, err := io.ReadAll(io.NewSectionReader(r, 0, mib))
	if size := r.Item().Size; err == nil && !bytes.Equal(got, noise(uint64(size), int(size))) {
		err = errors.New("an item holds the wrong bytes")
	}
	return err
}

func TestRoomFollowsPinsAtOnce(t *testing.T) {
	s := newStore(t, Options{MaxSize: 16 * mib})
	empty := s.shelf("a").Room()
	must(t, s.shelf("a").Put("large", nil, noise(1, 6*mib)))
	must(t, s.shelf("a").SetPinned("large", true))
	s.reopen()
	if room := s.shelf("a").Room(); room > empty-5*mib {
		t.Errorf("after a restart a pin leaves %d of %d bytes", room, empty)
	}
	must(t, s.Reclaim())
	must(t, s.shelf("a").SetPinned("large", false))
	if room := s.shelf("a").Room(); room < empty-mib {
		t.Errorf("with no pin there are %d of %d bytes", room, empty)
	}
}

func TestSyncedItemsSurviveAPowerCut(t *testing.T) {
	for name, makeDurable := range map[string]func(*Tree) error{"Sync": (*Tree).Sync, "Close": (*Tree).Close} {
		t.Run(name, func(t *testing.T) {
			s, dir := newStore(t, Options{}), filepath.Join(t.TempDir(), "cut")
			must(t, s.shelf("a").Put("pinned", []byte("note"), noise(1, mib)))
			must(t, s.shelf("a").SetPinned("pinned", true))
			must(t, makeDurable(s.Tree))
			must(t, s.sim.Cut(dir, func(string) bool { return false }))
			if name == "Close" {
				s.open()
			}
			after, err := openDir(dir, Options{})
			must(t, err)
			defer after.Close()
			wantItem(t, after.shelf("a"), "pinned", "note", noise(1, mib))
		})
	}
}
