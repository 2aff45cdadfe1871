package tree

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/larderfs/larder/cache/internal/disk/disktest"
	"github.com/larderfs/larder/cache/internal/header"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
)

func readFolder(t *testing.T, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	must(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
			return err
		}
		content, err := os.ReadFile(filepath.Join(dir, name))
		files[name] = string(content)
		return err
	}))
	return files
}

func flip(path string, offset int, bits byte) error {
	content, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	content[offset] ^= bits
	return os.WriteFile(path, content, 0o600)
}

// damaged is a store with records in both its index and its journal, all synced, to make broken copies of.
type damaged struct {
	*store
	files   map[string][]byte
	scratch string
}

func newDamaged(t *testing.T) *damaged {
	d := &damaged{store: newStore(t, Options{MaxSize: MinSize}), files: map[string][]byte{}, scratch: disktest.TempDir(t) + "/copy"}
	for i := range 120 {
		name := fmt.Sprint("file", i)
		d.files[name] = noise(uint64(i), 1+i)
		must(t, d.put(name, d.files[name]))
		if i == 50 || i == 100 {
			d.reopen()
		}
	}
	must(t, d.index.SyncForDeletion())
	return d
}

// try breaks a copy, and says whether that was refused. It never accepts a wrong or missing file.
func (d *damaged) try(what string, breakIt func(dir string) error) (refused bool) {
	t := d.t
	t.Helper()
	must(t, errors.Join(os.RemoveAll(d.scratch), d.sim.Cut(d.scratch, func(string) bool { return true }), breakIt(d.scratch)))
	before := readFolder(t, d.scratch)
	tree, err := openDir(d.scratch, d.options)
	if refused = err != nil; refused {
		if !errors.Is(err, ErrDamaged) || fmt.Sprint(readFolder(t, d.scratch)) != fmt.Sprint(before) {
			t.Fatalf("%s: refused with %v, or changed the folder", what, err)
		}
		if tree, err = openDir(d.scratch, Options{Salvage: true}); err != nil {
			wantErr(t, err, ErrDamaged)
			return true
		}
	}
	for name, want := range d.files {
		got, err := tree.get(name)
		// Salvage stops at a damaged change, maybe between a file's creation and its first write.
		older := refused && strings.Contains(what, "journal") && len(got) == 0
		if (err == nil && !bytes.Equal(got, want) && !older) || (err != nil && !refused) {
			t.Fatalf("%s: %s reads wrong, with error %v", what, name, err)
		}
	}
	if !refused {
		if err := errors.Join(tree.put("new", nil), tree.index.Fold(), audit(tree)); err != nil {
			t.Fatalf("%s was not noticed at the start: %v", what, err)
		}
	}
	must(t, tree.Close())
	return refused
}

func TestDamageToRecordsIsNoticedOrHarmless(t *testing.T) {
	sweep(t)
	t.Parallel()
	d := newDamaged(t)
	random := rand.New(rand.NewPCG(1, 1))
	refusals := 0
	for name, content := range readFolder(t, d.sim.Root) {
		if filepath.Dir(name) == pack.Dir {
			continue
		}
		breaks := map[string]func(string) error{
			"delete": os.Remove,
			"empty":  func(p string) error { return os.Truncate(p, 0) },
			"halve":  func(p string) error { return os.Truncate(p, int64(len(content)/2)) },
		}
		offsets := []int{0, len(content) / 2, len(content) - 1}
		for page := 0; name == "index" && page < len(content); page += 4096 {
			offsets = append(offsets, page+8+random.IntN(8), page+16+random.IntN(48), page+random.IntN(4096))
		}
		for _, offset := range offsets {
			bits := byte(1) << random.IntN(8)
			breaks[fmt.Sprintf("flip %#x at %d of", bits, offset)] = func(p string) error { return flip(p, offset, bits) }
		}
		for how, breakIt := range breaks {
			if d.try(how+" "+name, func(dir string) error { return breakIt(filepath.Join(dir, name)) }) {
				refusals++
			}
		}
	}
	if refusals < 20 {
		t.Errorf("only %d kinds of damage hit anything", refusals)
	}
}

func TestSalvageReadsWhatIsLeft(t *testing.T) {
	t.Parallel()
	d := newDamaged(t)
	must(t, d.Close())
	attrKey := []byte{'e', 0, 0, 0, 0, 0, 0, 0, byte(Root)}
	path := filepath.Join(d.sim.Root, "index")
	content, err := os.ReadFile(path)
	must(t, err)
	// Break one entry, in every page that holds a version of it.
	key := content[bytes.LastIndex(content, attrKey):][:25]
	broken := append(bytes.Clone(key[:24]), ^key[24])
	content = bytes.ReplaceAll(content, key, broken)
	// And the record of the folder itself.
	content = bytes.ReplaceAll(content, []byte(record.Key(record.InodeTable, 1)), []byte(record.Key(record.InodeTable, 0)))
	must(t, os.WriteFile(path, content, 0o600))

	wantErr(t, second(openDir(d.sim.Root, d.options)), ErrDamaged)
	tree, err := openDir(d.sim.Root, Options{Salvage: true})
	must(t, err)
	entries, err := tree.entries(Root)
	wantErr(t, err, ErrDamaged)
	if len(entries) != len(d.files)+1 { // they, partial/ and queries/, less one
		t.Errorf("salvage lists %d entries, want %d", len(entries), len(d.files)+1)
	}
	for _, e := range entries {
		if got, err := tree.get(e.Name); e.Ino >= FirstIno && (err != nil || !bytes.Equal(got, d.files[e.Name])) {
			t.Errorf("%s reads wrong, with error %v", e.Name, err)
		}
	}
	wantErr(t, tree.Status().LastError, ErrDamaged)
	wantErr(t, tree.mkdir("new"), syscall.EROFS)
	must(t, tree.Close())
}

func TestADamagedFrameHitsOnlyItself(t *testing.T) {
	t.Parallel()
	s := newStore(t, Options{MaxSize: MinSize})
	content := noise(1, 100*kib)
	must(t, errors.Join(s.put("hit", content), s.put("beside", noise(2, 1000)), s.put("dead", noise(3, 500*kib)), s.Close()))
	packs, err := filepath.Glob(filepath.Join(s.sim.Root, pack.Dir, "*"))
	must(t, errors.Join(err, flip(packs[0], 40*kib, 1)))
	s.open()
	check := func() {
		t.Helper()
		f, err := s.openPath("hit")
		must(t, err)
		for offset := 0; offset < 96*kib; offset += pack.FrameSize {
			got := make([]byte, pack.FrameSize)
			if _, err := f.ReadAt(got, int64(offset)); offset == 32*kib {
				wantErr(t, err, ErrDamaged)
			} else if err != nil || !bytes.Equal(got, content[offset:][:len(got)]) {
				t.Fatalf("the frame at %d reads wrong, with error %v", offset, err)
			}
		}
		must(t, f.Close())
		s.want("beside", noise(2, 1000))
	}
	check()
	// A kill right after the damaged chunk has moved must not take the move for a torn write.
	must(t, errors.Join(s.Unlink(Root, "dead"), s.purgeOrphans(true), s.compact(s.packs.List()[0].ID), s.put("later", noise(4, 10))))
	s.crash()
	s.want("later", noise(4, 10))
	must(t, s.Reclaim())
	wantErr(t, second(os.Stat(packs[0])), fs.ErrNotExist)
	s.reopen()
	check()

	must(t, s.put("copy", content))
	s.reopen()
	s.want("copy", content)
	s.want("hit", content)
}

func TestAMissingPackIsDamageAndItsFilesCanGo(t *testing.T) {
	t.Parallel()
	s := newStore(t, Options{MaxSize: MinSize})
	must(t, errors.Join(s.put("file", noise(1, kib)), s.Close(), os.RemoveAll(filepath.Join(s.sim.Root, pack.Dir))))
	s.open()
	_, err := s.get("file")
	if !errors.Is(err, ErrDamaged) || errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("got %v, want damage", err)
	}
	must(t, errors.Join(s.Unlink(Root, "file"), s.Reclaim(), s.put("other", noise(2, kib))))
}

func TestARefusedFolderIsLeftUntouched(t *testing.T) {
	t.Parallel()
	s := newStore(t, Options{MaxSize: MinSize})
	must(t, errors.Join(s.put("file", nil), s.Close()))
	refuse := func(dir string, o Options, want error) {
		t.Helper()
		before := fmt.Sprint(readFolder(t, dir))
		wantErr(t, second(Open(dir, o)), want)
		if fmt.Sprint(readFolder(t, dir)) != before {
			t.Errorf("refusing with %v changed the folder", want)
		}
	}
	refuse(s.sim.Root, Options{Secret: []byte("another")}, ErrWrongSecret)
	must(t, os.WriteFile(filepath.Join(s.sim.Root, header.Names[1]), header.Frame(Format+1, nil), 0o600))
	refuse(s.sim.Root, Options{Secret: []byte("test secret")}, ErrNewerFormat)

	foreign := t.TempDir()
	refuse(foreign, Options{Secret: []byte("x"), ReadOnly: true}, ErrNoCache)
	must(t, os.WriteFile(filepath.Join(foreign, "index"), []byte("mine"), 0o600))
	refuse(foreign, Options{Secret: []byte("x")}, ErrForeignFolder)
}
