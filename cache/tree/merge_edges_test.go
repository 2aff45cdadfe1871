package tree

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larderfs/larder/cache/internal/record"
)

func TestTwoCreationsThatBecomeOneKeepTheAttributesOfBoth(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "mkdir old")
	a.run("put f same; mkdir d")
	b.run("put f same; mv old d")
	for _, m := range []*machine{a, b} {
		for _, name := range []string{"f", "d"} {
			must(t, m.SetXattr(m.ctx, m.ino(name), "user."+m.options.Host, nil, XattrAny))
		}
	}
	fresh := wantAgreement(t, a, b)
	fresh.wantListing("d/ f=same")
	for _, name := range []string{"f", "d"} {
		names, err := fresh.ListXattrs(fresh.ino(name))
		if slices.Sort(names); fmt.Sprint(names) != "[user.a user.b]" {
			t.Errorf("%s has the attributes %q, with error %v", name, names, err)
		}
	}
}

func TestAWriteToAFileThatACheckpointReplacedIsListedAsAConflict(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "put f 0")
	f, err := b.openWriterAt("f")
	must(t, err)
	b.want("f", []byte("0"))
	a.run("save f 1; sync")
	must(t, second(a.Collect(t.Context(), CollectOptions{})))
	b.send()
	must(t, errors.Join(second(f.WriteAt([]byte("2"), 0)), f.Close()))
	fresh := wantAgreement(t, b, a)
	fresh.wantListing("f=1 f.conflict-b=2")
	if conflicts, _, _ := fresh.Flagged(10); len(conflicts) != 1 {
		t.Errorf("the conflicts are %q", conflicts)
	}
}

func TestAReadThatCatchesUpDoesNotWaitForTheWatcher(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, fmt.Sprintf("put f 1; put g %x", noise(1, kib)))
	// A kernel that waits for a read before it takes further notices.
	b.Tree.options.OnChange, b.Tree.options.Behind = func(Notice) {}, func() bool { return true }
	a.run("rm g")
	must(t, second(a.Collect(t.Context(), CollectOptions{})))
	f, err := b.openPath("f")
	must(t, err)
	defer f.Release()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	must(t, second(f.ReadAtContext(ctx, make([]byte, 1), 0)))
}

func TestAFileWithManyUnsentEditsCanBeDeletedFromAFullCache(t *testing.T) {
	sweep(t)
	t.Parallel()
	a, b := twoMachines(t, "put f 0")
	b.line.spoil(down)
	b.reopen()
	b.sim.Before(nil)
	// As if this many slots had been edited, which would take a minute.
	for first, ino := uint64(0), b.ino("f"); first < 160_000; first += batchChanges {
		must(t, b.grow(b.ctx, withInode(ino, func(x *txn, n *inode) error {
			x.soil(n, record.Content)
			for slot := range uint64(batchChanges) {
				x.touch(n.touchKey(touchedSlot, record.Key("", first+slot)))
			}
			return nil
		})))
	}
	b.fill("large", 300*kib)
	b.run("rm f")
	b.check()
	b.line.spoil(nil)
	wantAgreement(t, b, a)
}

func TestAReadFindsAPackThatWasSentAgain(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "put f content")
	sleeper := newMachine(t, a.line.fakeRemote, "c")
	b.want("f", []byte("content"))
	b.run("mv f g")
	a.run("rm f")
	must(t, second(a.Collect(t.Context(), CollectOptions{})))
	b.send()
	f, err := sleeper.openPath("f")
	must(t, err)
	defer f.Release()
	if got := readAll(t, f); got != "content" {
		t.Errorf("it reads %q", got)
	}
}

func TestAReadThatMeetsGcWaitsForACatchingUpThatIsUnderWay(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, fmt.Sprintf("put f 1; put g %x", noise(1, kib)))
	a.run("rm g")
	must(t, second(a.Collect(t.Context(), CollectOptions{})))
	asks, read := make(chan struct{}, 1), make(chan error, 1)
	b.line.spoil(func(request string) fate {
		if strings.HasPrefix(request, "read commits") {
			wish(asks)
		}
		return served
	})
	must(t, b.inTurn(b.ctx, func() error {
		go func() { read <- second(b.get("f")) }()
		select {
		case err := <-read:
			return fmt.Errorf("the read did not wait: %w", err)
		case <-asks:
			return b.connect(b.ctx, false)
		}
	}))
	must(t, <-read)
}
