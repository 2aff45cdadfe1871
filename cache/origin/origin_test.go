package origin

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/internal/fetch"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// contentOf is all that a version's number, which is also its modification time, stands for.
func contentOf(number int64) []byte {
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], uint64(number))
	content := make([]byte, []int{0, 100, blockSize, blockSize + 1, 5*blockSize - 1}[number%5])
	_, _ = rand.NewChaCha8(seed).Read(content)
	return content
}

func replace(path string, number int64) error {
	fresh := fmt.Sprint(filepath.Dir(path), number)
	return errors.Join(os.WriteFile(fresh, contentOf(number), 0o600), os.Chtimes(fresh, time.Time{}, time.Unix(number, 0)), os.Rename(fresh, path))
}

func readSome(t *testing.T, s *Source, name string, random *rand.Rand) error {
	file, err := s.Open(t.Context(), name)
	if err != nil {
		return err
	}
	defer file.Close()
	content := contentOf(file.Info().Modified.Unix())
	for offset, reads := random.IntN(len(content)+1), 0; reads < 6; reads++ {
		got := make([]byte, 1+random.IntN(blockSize))
		n, err := file.ReadAt(t.Context(), got, int64(offset))
		if want := content[offset:min(offset+len(got), len(content))]; err != nil && !errors.Is(err, io.EOF) {
			return err
		} else if !bytes.Equal(got[:n], want) || (err != nil) != (n < len(got)) {
			return fmt.Errorf("a read at %d gave %d bytes and %w, want %d others", offset, n, err, len(want))
		}
		offset += n
	}
	return nil
}

func TestEachOpenFileIsOneVersionWhateverOthersDo(t *testing.T) {
	store, err := tree.Open(t.TempDir(), tree.Options{Secret: []byte("secret"), MaxSize: tree.MinSize, Memory: tree.MinMemory})
	must(t, err)
	defer store.Close()
	dir, names := t.TempDir(), []string{"d/a", "d/b", "d/c", "d/d"}
	must(t, os.Mkdir(dir+"/d", 0o700))
	for i, name := range names {
		must(t, replace(filepath.Join(dir, name), int64(i+1)))
	}
	s, err := Open(store, "o", Config{Source: dir, TTL: 5 * time.Millisecond})
	must(t, err)

	var users sync.WaitGroup
	for seed := range uint64(4) {
		users.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			for step := range int64(100) {
				var err error
				switch name := names[random.IntN(len(names))]; random.IntN(12) {
				case 0, 1:
					err = replace(filepath.Join(dir, name), 1000*int64(seed+1)+step)
				case 2:
					err = s.Evict(t.Context(), name)
				case 3:
					err = s.Warm(t.Context(), name)
				case 4:
					err = s.SetPinned(t.Context(), name, random.IntN(2) == 0)
				case 5:
					_, err = s.List(t.Context(), "d")
				default:
					err = readSome(t, s, name, random)
				}
				if err != nil && !errors.Is(err, syscall.ESTALE) && !errors.Is(err, syscall.ENOSPC) {
					t.Error(err)
				}
			}
		})
	}
	users.Wait()

	must(t, s.SetPinned(t.Context(), "", false))
	must(t, s.Close())
	for _, shelf := range append(s.shelves(), s.pins.shelf) {
		must(t, each(shelf, func(item inner.Item) error {
			if item.Pinned {
				t.Errorf("%q is still pinned", item.Key)
			}
			return nil
		}))
	}
}

func TestAPinThatWasNotFetchedIsFetchedLater(t *testing.T) {
	defer func(pause time.Duration) { tendPause = pause }(tendPause)
	store, err := tree.Open(t.TempDir(), tree.Options{Secret: []byte("secret")})
	must(t, err)
	defer store.Close()
	config := Config{Source: t.TempDir(), TTL: time.Hour}
	for _, name := range []string{"restarted", "running"} {
		must(t, os.MkdirAll(filepath.Join(config.Source, name, "below"), 0o700))
		must(t, os.WriteFile(filepath.Join(config.Source, name, "below/f"), contentOf(4), 0o600))
	}
	s, err := Open(store, "o", config)
	must(t, err)
	must(t, errors.Join(s.SetPinned(t.Context(), "restarted", true), s.Close()))

	tendPause = time.Millisecond
	s, err = Open(store, "o", config)
	must(t, err)
	defer s.Close()
	must(t, s.SetPinned(t.Context(), "running", true))
	deadline := time.Now().Add(patience * 3)
	for _, name := range []string{"restarted", "running"} {
		for state := tree.Absent; state != tree.Cached; time.Sleep(5 * time.Millisecond) {
			state, _, err = s.State(t.Context(), name+"/below/f")
			if must(t, err); time.Now().After(deadline) {
				t.Fatalf("the file in %s stays %v", name, state)
			}
		}
	}
}

func TestAListingFindsEachNameAndNoOther(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	name := func() string {
		text := make([]byte, 1+random.IntN(4))
		for i := range text {
			text[i] = "\x01 a\xff"[random.IntN(4)]
		}
		return string(text)
	}
	for count := range 60 {
		var lines [][]byte
		want := map[string]fetch.Object{}
		for range count {
			o := fetch.Object{Name: name(), Folder: true}
			if other, taken := want[o.Name]; !taken && random.IntN(2) == 0 {
				o = fetch.Object{Name: o.Name, Size: random.Int64(), Modified: time.Unix(-5, 7).UTC(), Version: "v\x00", Exact: true, Ranges: true}
			} else if taken && other.Folder {
				lines = append(lines, encodeLine(fetch.Object{Name: o.Name}))
			}
			lines, want[o.Name] = append(lines, encodeLine(o)), o
		}
		content, stored := encodeListing(lines)
		if stored != len(want) {
			t.Fatalf("%d lines, want %d", stored, len(want))
		}
		for range 200 {
			name := name()
			got, found, err := listing{bytes.NewReader(content), stored}.find(name)
			if _, listed := want[name]; err != nil || found != listed || got != want[name] {
				t.Fatalf("%q is %+v, %v; want %+v", name, got, err, want[name])
			}
		}
	}
}
