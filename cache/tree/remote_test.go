package tree

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
)

func down(string) fate { return refused }

func TestWritersFarLargerThanTheCacheAreSlowedNotRefused(t *testing.T) {
	t.Parallel()
	r := newFakeRemote()
	s := newSendingStore(t, r.options(MinSize))
	var users sync.WaitGroup
	for i := range uint64(12) {
		users.Go(func() {
			name, content := fmt.Sprint("large", i), noise(i, max(2, 12-5*int(i))*mib)
			err := s.put(name, content)
			got, getErr := s.get(name)
			if err := errors.Join(err, getErr); err != nil || !slices.Equal(got, content) {
				t.Errorf("%s reads wrong, with error %v", name, err)
			}
		})
	}
	users.Go(func() {
		if err := churn(s, "churned", 1, 2*mib, 300); err != nil {
			t.Error(err)
		}
	})
	users.Go(func() {
		for range 5 {
			if _, err := s.Collect(t.Context(), CollectOptions{}); err != nil {
				t.Error(err)
			}
		}
	})
	users.Wait()
	must(t, s.Send(t.Context()))
	s.wantFreshCacheEqual(r)
}

func TestALongBacklogFreesRoomAsItGoes(t *testing.T) {
	t.Parallel()
	r := newFakeRemote()
	options := r.options(24 * mib)
	options.Memory = MinMemory
	s := newStore(t, options)
	must(t, s.put("large", noise(1, 12*mib)))
	packs := 0
	r.spoil(func(request string) fate {
		if strings.HasPrefix(request, "put packs") {
			packs++
		}
		return map[bool]fate{true: refused}[packs > 6]
	})
	s.uplink.waiting.Add(1)
	wantErr(t, s.sendOnce(), errOutage)
	if kept, err := s.Evict(t.Context(), Root); err != nil || kept.Unsent != 1 || s.packs.Footprint() > 7*mib {
		t.Fatalf("evicting kept %+v and %d bytes, with error %v", kept, s.packs.Footprint(), err)
	}
	// Another machine's gc must leave what only this one has records of.
	r.spoil(nil)
	other := newStore(t, r.clone().options(MinSize))
	if report, err := other.Collect(t.Context(), CollectOptions{}); err != nil || report.Deleted > 0 || other.has("large") {
		t.Errorf("another machine's gc gave %+v and error %v, or sees the file", report, err)
	}
	s.crash()
	s.send()
	if r.requests["put packs"] != 6 {
		t.Errorf("%d packs were sent after the restart, want the 6 that were left", r.requests["put packs"])
	}
	s.wantFreshCacheEqual(r)
}

func TestOfflineItRefusesAtOnceAndForgetsWhatWasDeleted(t *testing.T) {
	t.Parallel()
	r := newFakeRemote()
	s := newStore(t, r.options(MinSize))
	must(t, s.put("sent", noise(1, mib)))
	s.send()
	r.spoil(down)
	s.reopen()
	if s.fill("a", 300*kib) < 12 || s.Status().Offline == nil {
		t.Fatal("offline, the cache takes too little, or does not say so")
	}
	s.wantState("sent", Absent)
	if _, err := s.get("sent"); !errors.Is(err, errOutage) || errors.Is(err, syscall.ENOENT) || errors.Is(err, io.EOF) {
		t.Fatalf("reading what is not here gave %v", err)
	}
	must(t, errors.Join(s.Rename(Root, "sent", Partial, "moved", NoReplace), s.removeAll(Root), s.Reclaim()))
	if marks, _ := s.unsentRecords(); marks > 6 {
		t.Errorf("%d records are unsent after files came and went", marks)
	}
	r.spoil(nil)
	if s.send(); r.requests["put packs"] > 0 {
		t.Error("deleted data was sent")
	}
	s.want("partial/moved", noise(1, mib))
}

func TestReadsFetchWhatTheyNeed(t *testing.T) {
	t.Parallel()
	r := newFakeRemote()
	s := newStore(t, r.options(256*mib))
	content := noise(1, 10*mib)
	must(t, s.put("large", content))
	for i := range 100 {
		must(t, s.put(fmt.Sprint("small", i), noise(uint64(i), 3000)))
	}
	s.send()
	s = newStore(t, r.options(256*mib))
	measure := func(what string, requests, bytes int, read func()) {
		t.Helper()
		r.spoil(nil)
		read()
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.requests["read packs"] > requests || r.bytes["read packs"] > bytes {
			t.Errorf("%s took %d requests and %d bytes", what, r.requests["read packs"], r.bytes["read packs"])
		}
	}
	f, err := s.openPath("large")
	must(t, err)
	s.wantState("large", Absent)
	measure("a random read", 1, 2*pack.BlockSize, func() { must(t, second(f.ReadAt(make([]byte, 4096), 5*mib+1))) })
	s.wantState("large", Unfinished)
	measure("a hundred neighbours", 2, 3*mib, func() {
		for i := range 100 {
			s.want(fmt.Sprint("small", i), noise(uint64(i), 3000))
		}
	})
	measure("a scan", 30, 11*mib, func() {
		for offset := 0; offset < len(content); offset += 128 * kib {
			must(t, second(f.ReadAt(make([]byte, 128*kib), int64(offset))))
		}
	})
	s.wantState("large", Cached)
	must(t, errors.Join(f.Close(), second(s.Evict(t.Context(), s.ino("large")))))
	s.reopen()
	s.wantState("large", Absent)
	s.wantState("small0", Cached)
	must(t, s.Warm(t.Context(), Root, nil))
	measure("a warm file", 0, 0, func() { s.want("large", content) })
}

func TestPinnedAndMuchUsedFilesOutlastAScan(t *testing.T) {
	t.Parallel()
	r := newFakeRemote()
	s := newSendingStore(t, r.options(16*mib))
	must(t, errors.Join(s.mkdir("kept"), s.put("kept/early", noise(1, mib)), s.put("moved", noise(2, mib)), s.put("once", noise(3, mib)),
		s.put("used", noise(4, mib)), s.put("scan", noise(5, 20*mib)), s.Pin(t.Context(), s.ino("kept"), nil)))
	if _, tooLarge := errors.AsType[*TooLargeError](s.Pin(t.Context(), Root, nil)); !tooLarge {
		t.Error("a pin that cannot fit was not refused")
	}
	must(t, errors.Join(s.put("kept/late", noise(6, mib)), s.Rename(Root, "moved", s.ino("kept"), "moved", NoReplace),
		s.Warm(t.Context(), s.ino("kept"), nil), s.Send(t.Context())))
	for _, name := range []string{"used", "used", "once", "scan"} {
		f, err := s.openPath(name)
		must(t, errors.Join(err, second(s.get(name)), f.Close()))
	}
	for _, name := range []string{"kept/early", "kept/late", "kept/moved", "used"} {
		s.wantState(name, Cached)
	}
	s.wantState("once", Absent)
	wantErr(t, s.Unpin(s.ino("kept/late")), ErrPinnedAbove)
	must(t, errors.Join(s.Unpin(Root), second(s.Evict(t.Context(), Root))))
	s.wantState("kept/late", Absent)
}

func TestCheckMendsEachCopyFromTheOther(t *testing.T) {
	t.Parallel()
	r := newFakeRemote()
	s := newStore(t, r.options(64*mib))
	names := []string{"local", "remote", "missing", "both", "whole"}
	for i, name := range names {
		must(t, s.put(name, noise(uint64(i), 200*kib)))
		s.send()
	}
	copies := func(name string) (local, onRemote string) {
		must(t, s.eachChunk(s.ino(name), func(c *record.Chunk) {
			local = filepath.Join(s.sim.Root, pack.Dir, c.Pack.String())
			for object := range r.objects {
				if strings.Contains(object, c.Pack.String()) {
					onRemote = object
				}
			}
		}))
		return local, onRemote
	}
	for _, name := range []string{"local", "both"} {
		local, _ := copies(name)
		must(t, flip(local, 100, 1))
	}
	for _, name := range []string{"remote", "both"} {
		_, object := copies(name)
		r.objects[object][100]++
	}
	_, object := copies("missing")
	delete(r.objects, object)
	r.objects["commits/0000000000000003"][20]++
	r.objects["keys/0000000000000000"][20]++
	report, err := s.Check(t.Context(), CheckOptions{RemoteData: true})
	if err != nil || report.Fetched != 1 || report.Resent != 4 || !slices.Equal(report.Lost, []string{"both"}) {
		t.Fatalf("got %+v, with error %v", report, err)
	}
	must(t, s.Unlink(Root, "both"))
	s.send()
	if report, err := s.Check(t.Context(), CheckOptions{RemoteData: true}); err != nil || report.Fetched+report.Resent > 0 || report.Lost != nil {
		t.Errorf("the second time: %+v, with error %v", report, err)
	}
	s.wantFreshCacheEqual(r)

	local, _ := copies("whole")
	must(t, errors.Join(s.Close(), flip(local, 100, 1)))
	s.open()
	s.want("whole", noise(4, 200*kib))
	r.spoil(down)
	s.reopen()
	s.want("whole", noise(4, 200*kib)) // the read has mended it
}

func TestCollectKeepsToItsGracePeriod(t *testing.T) {
	t.Parallel()
	r := newFakeRemote()
	s := newStore(t, r.options(64*mib))
	for i := range 20 {
		must(t, s.put(fmt.Sprint(i), noise(uint64(i), 200*kib)))
	}
	s.send()
	open, err := s.openPath("1")
	must(t, errors.Join(err, second(s.Evict(t.Context(), Root))))
	for i := 1; i < 20; i++ {
		must(t, s.Unlink(Root, fmt.Sprint(i)))
	}
	report, err := s.Collect(t.Context(), CollectOptions{Grace: time.Hour})
	if err != nil || report.Rewritten != 1 || report.Deleted+report.Emptied > 0 || report.WaitingBytes < 4000*kib {
		t.Fatalf("got %+v, with error %v", report, err)
	}
	must(t, errors.Join(second(s.Collect(t.Context(), CollectOptions{})), second(s.Evict(t.Context(), open.shared.ino))))
	_, bytes := r.size("packs")
	if commits, _ := r.size("commits"); bytes > 410*kib || commits != 1 {
		t.Errorf("%d bytes and %d commits are left", bytes, commits)
	}
	got := make([]byte, 200*kib)
	if _, err := open.ReadAt(got, 0); err != nil || !slices.Equal(got, noise(1, 200*kib)) {
		t.Errorf("an open, deleted file reads wrong, with error %v", err)
	}
	s.wantFreshCacheEqual(r)
	must(t, open.Close())
}

func TestAWaitForTheRemoteEndsWithItsContext(t *testing.T) {
	t.Parallel()
	r := newFakeRemote()
	s := newStore(t, r.options(MinSize))
	must(t, errors.Join(s.put("far", noise(1, mib)), s.sendOnce(), second(s.Evict(t.Context(), Root)), s.put("near", noise(2, kib))))
	ctx, cancel := context.WithCancel(t.Context())
	hung := make(chan struct{})
	defer close(hung)
	r.spoil(func(string) fate {
		cancel()
		<-hung
		return refused
	})
	f, err := s.openPath("far")
	must(t, err)
	wantErr(t, second(f.ReadAtContext(ctx, make([]byte, 10), 0)), context.Canceled)
	s.want("near", noise(2, kib))
	must(t, errors.Join(f.Close(), s.put("more", noise(3, kib)), s.Sync()))
}
