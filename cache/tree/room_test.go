package tree

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"
)

// fill writes numbered files until the cache is full, and returns how many are whole.
func (s *store) fill(prefix string, size int) int {
	s.t.Helper()
	for i := 0; ; i++ {
		name := fmt.Sprint(prefix, i)
		if err := s.put(name, noise(uint64(i)<<8|uint64(prefix[0]), size)); err != nil {
			wantErr(s.t, err, syscall.ENOSPC)
			if s.has(name) {
				must(s.t, s.at(name, s.Unlink))
			}
			return i
		}
	}
}

func TestScatteredDeletionsGiveTheRoomBack(t *testing.T) {
	sweep(t)
	t.Parallel()
	const size = 50 * kib
	s := newStore(t, Options{MaxSize: 32 * mib})
	count := s.fill("a", size)
	if count*size < 32*mib*8/10 {
		t.Errorf("only %d bytes fit", count*size)
	}
	full, ok := errors.AsType[*FullError](s.Status().LastError)
	if !ok || full.Needed <= 32*mib {
		t.Errorf("status says %v, want the size needed", s.Status().LastError)
	}
	for i := 0; i < count; i += 10 {
		must(t, s.Unlink(Root, fmt.Sprint("a", i)))
	}
	if again := s.fill("b", size); again < count/10-1 {
		t.Errorf("%d files went, and only %d fit in their place", count/10, again)
	}
	s.want("a1", noise(1<<8|'a', size))
}

func TestOverwritingNeverFillsTheCache(t *testing.T) {
	sweep(t)
	t.Parallel()
	s := newStore(t, Options{MaxSize: 16 * mib})
	content := noise(0, 10*mib)
	must(t, s.put("image", content))
	f, err := s.openPath("image")
	must(t, err)
	random := rand.New(rand.NewPCG(1, 1))
	for i := range uint64(400) {
		data, offset := noise(i+1, 40*kib), random.IntN(len(content)-40*kib)
		copy(content[offset:], data)
		must(t, errors.Join(second(f.WriteAt(data, int64(offset))), f.Flush()))
	}
	must(t, f.Close())
	s.want("image", content)
}

func TestACacheFullOfRecordsStillDeletes(t *testing.T) {
	sweep(t)
	t.Parallel()
	s := newStore(t, Options{MaxSize: MinSize})
	count := s.fill("a", 5)
	if perFile := s.index.Usage().OnDisk / int64(count); perFile > kib {
		t.Errorf("%d files take %d bytes of records each", count, perFile)
	}
	s.reopen()
	for i := 0; i < count; i += 2 {
		must(t, s.Unlink(Root, fmt.Sprint("a", i)))
	}
	if again := s.fill("b", 5); again < count/4 {
		t.Errorf("%d files went, and only %d fit in their place", count/2, again)
	}
	must(t, s.removeAll(Root))
	must(t, s.put("large", noise(1, 4*mib)))
}

func TestReservedRoomIsThereWhenTheCacheIsFull(t *testing.T) {
	sweep(t)
	t.Parallel()
	s := newStore(t, Options{MaxSize: 16 * mib})
	content := noise(1, 5*mib)
	f, err := s.create("reserved")
	must(t, err)
	wantErr(t, f.Allocate(0, 1<<50, false), syscall.ENOSPC)
	must(t, errors.Join(f.Allocate(0, int64(len(content)), false), f.Close()))
	s.reopen()
	s.fill("a", 30*kib)
	f, err = s.openPath("reserved")
	must(t, err)
	must(t, f.Allocate(0, int64(len(content)), false)) // again takes nothing more
	const block = 8 * kib
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(len(content) / block) {
		must(t, errors.Join(second(f.WriteAt(content[i*block:][:block], int64(i*block))), f.Flush()))
	}
	must(t, f.Close())
	s.want("reserved", content)
}

func TestALongWriteIntoReservedRoomNeedsNoMore(t *testing.T) {
	t.Parallel()
	s := newStore(t, Options{MaxSize: 32 * mib})
	content := noise(1, 12*mib)
	f, err := s.create("reserved")
	must(t, errors.Join(err, f.Allocate(0, int64(len(content)), true)))
	s.fill("a", 256*kib)
	must(t, errors.Join(second(f.WriteAt(content, 0)), f.Close()))
	s.want("reserved", content)
}

func TestEqualAndCompressibleDataTakeLittleRoom(t *testing.T) {
	t.Parallel()
	s := newStore(t, Options{MaxSize: MinSize})
	same, text := noise(1, 2*mib), bytes.Repeat([]byte("a line of text, again and again\n"), 20*mib/32)
	for i := range 10 {
		must(t, s.put(fmt.Sprint("copy", i), same))
	}
	must(t, s.put("text", text))
	for i := range 9 {
		must(t, s.Unlink(Root, fmt.Sprint("copy", i)))
	}
	must(t, s.Reclaim())
	s.reopen()
	s.want("copy9", same)
	s.want("text", text)
}

func TestEvictionTakesTheLeastRecentlyUsedWhole(t *testing.T) {
	t.Parallel()
	var told []string
	s := newStore(t, Options{MaxSize: 16 * mib, Evict: true, OnEvict: func(_ Ino, name string, _ Ino) { told = append(told, name) }})
	for i, name := range []string{"partial/p", "open", "used", "linked", "b", "c", "d"} {
		must(t, s.put(name, noise(uint64(i), 1500*kib)))
	}
	linked, err := s.lookupPath("linked")
	must(t, errors.Join(err, second(s.Link(s.ctx, linked.Ino, Root, "link", false))))
	used, err := s.openPath("used")
	must(t, errors.Join(err, used.Close()))
	s.reopen()
	open, err := s.openPath("open")
	must(t, err)
	for i := 0; len(told) < 6; i++ {
		must(t, s.put(fmt.Sprint("new", i), noise(uint64(100+i), 700*kib)))
	}
	if got, want := fmt.Sprint(told[:6]), "[linked link b c d used]"; got != want {
		t.Errorf("evicted %s, want %s", got, want)
	}
	wantErr(t, s.put("huge", noise(9, 16*mib)), syscall.ENOSPC)
	s.want("open", noise(1, 1500*kib))
	s.want("partial/p", noise(0, 1500*kib))
	must(t, open.Close())
	if got := s.Status().Evictions; got != int64(len(told)-1) {
		t.Errorf("status counts %d evictions for %d names", got, len(told))
	}
}

func TestALowerLimitPrunesOrNamesTheSizeNeeded(t *testing.T) {
	t.Parallel()
	s := newStore(t, Options{MaxSize: 1 << 30})
	for i := range 40 {
		must(t, s.put(fmt.Sprint("f", i), noise(uint64(i), 500*kib)))
	}
	must(t, errors.Join(s.put("partial/p", noise(99, 6*mib)), s.Unlink(Root, "f0"), s.Close()))
	refused := func(o Options) int64 {
		_, err := openQuietly(s.sim, o)
		full, ok := errors.AsType[*FullError](err)
		if !ok {
			t.Fatalf("got %v, want a refusal with the size needed", err)
		}
		return full.Needed
	}
	least := refused(Options{MaxSize: MinSize, Evict: true})
	s.options.MaxSize = refused(Options{MaxSize: MinSize})
	s.open()
	s.want("f1", noise(1, 500*kib))
	must(t, errors.Join(s.Unlink(Root, "f2"), s.put("f2", noise(77, 400*kib))))

	s.options = Options{MaxSize: least + mib, Evict: true}
	s.reopen()
	s.want("partial/p", noise(99, 6*mib))
	if s.has("f1") || !s.has("f2") {
		t.Error("pruning did not take the oldest files only")
	}
}

func TestAFullDiskRefusesWritesAndAllowsDeleting(t *testing.T) {
	t.Parallel()
	s := newStore(t, Options{MaxSize: 64 * mib})
	s.sim.SetCapacity(12 * mib)
	count := s.fill("a", 700*kib)
	if count < 10 {
		t.Fatalf("only %d files fit", count)
	}
	s.sim.SetCapacity(s.sim.Usage())
	s.crash()
	s.want("a3", noise(3<<8|'a', 700*kib))
	err := s.put("refused", noise(1, 2*mib))
	wantErr(t, err, syscall.ENOSPC)
	must(t, s.removeAll(Root))
	must(t, s.put("again", noise(2, 5*mib)))
	s.want("again", noise(2, 5*mib))
}

func TestBytesThatMetAFullDiskAreKeptUntilThereIsRoom(t *testing.T) {
	t.Parallel()
	s := newStore(t, Options{MaxSize: 64 * mib})
	content := noise(1, 600*kib)
	f, err := s.create("file")
	must(t, errors.Join(err, second(f.WriteAt(content, 0))))
	s.sim.SetCapacity(s.sim.Usage() + 100*kib)
	wantErr(t, f.Close(), syscall.ENOSPC)
	s.want("file", content)
	s.sim.SetCapacity(0)
	s.reopen()
	s.want("file", content)
}

func TestAnIndexThatFilledTheCacheGivesItsRoomBack(t *testing.T) {
	sweep(t)
	t.Parallel()
	s := newStore(t, Options{MaxSize: 12 * mib})
	s.sim.Before(nil) // only what follows is watched, which is quicker
	count := s.fill("a", 0)
	for i := range count * 5 / 8 {
		must(t, s.Unlink(Root, fmt.Sprint("a", i)))
	}
	s.watch(nil)
	must(t, s.put("large", noise(1, 4*mib)))
}

func TestDeadBytesInSharedChunksComeBack(t *testing.T) {
	t.Parallel()
	s := newStore(t, Options{MaxSize: 16 * mib})
	for i := range 20 {
		must(t, s.put(fmt.Sprint("f", i), noise(uint64(i/2), mib)))
	}
	for i, size := 0, int64(100); i < 20; i++ {
		attr, err := s.lookupPath(fmt.Sprint("f", i))
		must(t, errors.Join(err, second(s.SetAttr(attr.Ino, Change{Size: &size}))))
	}
	must(t, s.put("large", noise(99, 10*mib)))
	s.want("f3", noise(1, 100))
}

func TestEvictionTakesTheFoldersThatItEmpties(t *testing.T) {
	t.Parallel()
	s := newStore(t, Options{MaxSize: MinSize, Evict: true})
	for i := range 10 {
		must(t, errors.Join(s.mkdir(fmt.Sprint(i)), s.mkdir(fmt.Sprint(i, "/in")), s.put(fmt.Sprint(i, "/in/file"), noise(uint64(i), mib))))
	}
	if s.has("0") || !s.has("9/in/file") {
		t.Error("an emptied folder stayed, or the newest file went")
	}
}

func TestAReservationThatSavedQueriesLeaveNoRoomForEvictsNothing(t *testing.T) {
	s := newStore(t, Options{MaxSize: 16 * mib, Evict: true})
	must(t, s.put("queries/large", noise(1, 4*mib)))
	must(t, s.put("file", noise(2, mib)))
	f := s.mustCreate("reserved")
	defer f.Release()
	wantErr(t, f.Allocate(0, s.plan.Capacity()-3*mib, false), syscall.ENOSPC)
	s.want("file", noise(2, mib))
}
