package tree

import (
	"errors"
	"maps"
	"os"
	"strings"
	"testing"

	"github.com/larderfs/larder/cache/internal/disk/disktest"
)

func TestARemoteThatIsNotAsItWasLeft(t *testing.T) {
	t.Parallel()
	r := newFakeRemote()
	s := newStore(t, r.options(MinSize))
	older := r.clone()
	must(t, s.put("a", []byte("a")))
	s.send()
	must(t, s.Close())
	forked := older.clone()
	fork := newStore(t, forked.options(MinSize))
	fork.send()
	foreign := newFakeRemote()
	newStore(t, foreign.options(MinSize))
	for other, want := range map[*fakeRemote]error{older: ErrRolledBack, forked: ErrRolledBack, foreign: ErrOtherStore} {
		wantErr(t, second(openQuietly(s.sim, other.options(MinSize))), want)
	}

	empty := newFakeRemote()
	s.options = empty.options(MinSize)
	s.open()
	must(t, s.put("b", []byte("b")))
	if wantErr(t, s.sendOnce(), ErrRemoteEmpty); len(empty.objects) > 0 {
		t.Error("it wrote to a remote that looks empty")
	}

	rival := newStore(t, r.options(MinSize))
	must(t, rival.put("c", nil))
	rival.send()
	s.options = r.options(MinSize)
	s.reopen()
	must(t, s.Send(t.Context()))
	s.want("b", []byte("b"))
	s.want("c", nil)
}

func TestAddingARemoteAndChangingTheSecret(t *testing.T) {
	t.Parallel()
	r := newFakeRemote()
	s := newStore(t, Options{MaxSize: MinSize})
	must(t, errors.Join(s.put("old", noise(1, 2*mib)), s.SetXattr(s.ctx, s.ino("old"), "user.a", []byte("b"), XattrAny)))
	s.options = r.options(MinSize)
	s.reopen()
	s.send()
	s.options.Remote = ""
	s.reopen()
	s.wantFreshCacheEqual(r)
	sleeper := newStore(t, r.options(MinSize))
	if value, err := sleeper.GetXattr(sleeper.ino("old"), "user.a"); string(value) != "b" {
		t.Errorf("the attribute is %q, with error %v", value, err)
	}

	r.spoil(nil)
	if must(t, s.ChangeSecret(t.Context(), []byte("new"))); r.requests["put packs"] > 0 {
		t.Error("data was sent again")
	}
	dir := disktest.TempDir(t)
	wantErr(t, second(openDir(dir, r.options(MinSize))), ErrWrongSecret)
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		t.Error("a wrong secret left files")
	}
	for _, cache := range []*store{s, sleeper} {
		cache.options.Secret = []byte("new")
		cache.reopen()
		cache.want("old", noise(1, 2*mib))
	}
}

func TestARemoteThatLostItsCommitsIsNotTakenForEmpty(t *testing.T) {
	t.Parallel()
	r := newFakeRemote()
	s := newStore(t, r.options(MinSize))
	must(t, errors.Join(s.put("a", []byte("a")), second(s.Collect(t.Context(), CollectOptions{}))))
	for _, lost := range []string{"commits/0000000000000002", "commits/", "checkpoints/"} {
		maps.DeleteFunc(r.objects, func(name string, _ []byte) bool { return strings.HasPrefix(name, lost) })
		if _, err := openDir(disktest.TempDir(t), r.options(MinSize)); !isRemote(err) {
			t.Fatalf("without %s, a new cache gave %v", lost, err)
		}
	}
}

func TestNothingIsEvictedOnceTheRemoteIsRolledBack(t *testing.T) {
	t.Parallel()
	r := newFakeRemote()
	s := newStore(t, r.options(MinSize))
	older := r.clone()
	must(t, errors.Join(s.put("a", noise(1, 2*mib)), s.sendOnce()))
	r.objects = older.objects
	wantErr(t, s.sendOnce(), ErrRolledBack)
	r.spoil(down)
	wantErr(t, s.sendOnce(), errOutage)
	s.fill("b", 300*kib)
	s.wantState("a", Cached)
}

func TestARemoteThatRefusesWritesStaysOffline(t *testing.T) {
	t.Parallel()
	r := newFakeRemote()
	s := newStore(t, r.options(MinSize))
	r.spoil(func(request string) fate { return map[bool]fate{true: refused}[strings.HasPrefix(request, "put")] })
	must(t, s.put("a", []byte("a")))
	wantErr(t, s.sendOnce(), errOutage)
	since := s.Status().OfflineSince
	wantErr(t, s.sendOnce(), errOutage)
	if status := s.Status(); status.Offline == nil || !status.OfflineSince.Equal(since) {
		t.Errorf("it was online in between: %+v", status)
	}
	r.spoil(nil)
	if s.send(); s.Status().Offline != nil {
		t.Error("it stays offline")
	}
}

func TestAnOldCopyOfTheRemoteIsNotRemembered(t *testing.T) {
	t.Parallel()
	r := newFakeRemote()
	s := newStore(t, r.options(MinSize))
	old := r.clone().options(MinSize)
	must(t, errors.Join(s.put("a", nil), s.sendOnce(), s.Close()))
	old.Remote = "/old"
	wantErr(t, second(openQuietly(s.sim, old)), ErrRolledBack)
	s.options.Remote = ""
	if s.open(); s.Status().RemoteURL != "/fake" {
		t.Errorf("the remote is %s", s.Status().RemoteURL)
	}
}
