package tree

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestGraceIsMeasuredByTheRemotesClock(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "put f 1; sync; rm f")
	for _, step := range []struct {
		machine *machine
		later   time.Duration
		packs   int
	}{{a, 0, 1}, {b, 59 * time.Minute, 1}, {b, time.Minute, 0}} {
		a.line.now = a.line.now.Add(step.later)
		must(t, second(step.machine.Collect(t.Context(), CollectOptions{Grace: time.Hour})))
		if packs, _ := a.line.size("packs"); packs != step.packs {
			t.Fatalf("after another %s there are %d packs", step.later, packs)
		}
	}
}

func TestGcLeavesAFileThatAnotherMachineHasDeletedAndHoldsOpen(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "put f content")
	f, err := a.openPath("f")
	must(t, errors.Join(err, second(a.Evict(t.Context(), Root))))
	a.run("rm f; sync")
	must(t, second(b.Collect(t.Context(), CollectOptions{})))
	if got := readAll(t, f); got != "content" {
		t.Errorf("its holder reads %q", got)
	}
	must(t, f.Close())
	a.send()
	must(t, second(b.Collect(t.Context(), CollectOptions{})))
	if packs, _ := a.line.size("packs"); packs > 0 {
		t.Errorf("%d packs are left after it was closed", packs)
	}
}

func TestPacksThatGcTakesDuringARoundAreSentAgain(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "")
	b.run("put f 1")
	b.line.beforeCommit = func() { must(t, second(a.Collect(t.Context(), CollectOptions{}))) }
	b.send()
	wantAgreement(t, a, b).wantListing("f=1")
}

func TestPartialFilesAreHiddenKeptAndRecovered(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "mkdir partial/d; put partial/d/f 1; put partial/g 2; put h 3")
	must(t, a.SetXattr(a.ctx, a.ino("partial/d/f"), "larder.note", []byte("state"), XattrAny))
	b.wantListing("h=3")
	b.run("put partial/g mine")
	a.run("mv partial/g g; mv h partial/h; sync")
	must(t, second(b.Collect(t.Context(), CollectOptions{})))
	b.wantListing("g=2 partial/g=mine")

	fresh := wantAgreement(t, a, b)
	fresh.wantListing("g=2")
	recovers := func(m *machine, all bool, want string) {
		t.Helper()
		if recovered, left, err := m.RecoverPartials(t.Context(), all); err != nil || fmt.Sprint(recovered, left) != want {
			t.Fatalf("%s recovered %q and left %d, with error %v; want %s", m.options.Host, recovered, left, err, want)
		}
	}
	recovers(fresh, false, "[d/f g h] 0")
	fresh.wantListing("g=2 partial/d/ partial/d/f=1 partial/g=mine partial/h=3")
	if value, err := fresh.GetXattr(fresh.ino("partial/d/f"), "larder.note"); string(value) != "state" {
		t.Errorf("the attribute is %q, with error %v", value, err)
	}
	fresh.run("rm partial/g; rm partial/h")
	recovers(fresh, false, "[] 3")
	recovers(fresh, true, "[g h] 1")
	syncAll(t, fresh, a)
	a.wantListing("g=2 partial/d/ partial/d/f=1 partial/h=3")
	recovers(a, false, "[] 4")
}

func TestAbandonGivesUpAHostsHiddenData(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "put partial/f 1")
	nameless, _, err := a.Create(a.ctx, Root, "", Spec{Mode: 0o600})
	must(t, errors.Join(err, second(nameless.WriteAt([]byte("2"), 0))))
	defer nameless.Release()
	a.send()
	must(t, second(b.Collect(t.Context(), CollectOptions{})))
	if packs, _ := a.line.size("packs"); packs != 2 {
		t.Fatalf("gc left %d packs of 2", packs)
	}
	_, err = b.Collect(t.Context(), CollectOptions{Abandon: "b"})
	if unknown, _ := errors.AsType[*UnknownHostError](err); unknown == nil || !slices.Equal(unknown.Known, []string{"a"}) {
		t.Errorf("abandoning itself gave %v", err)
	}
	report, err := b.Collect(t.Context(), CollectOptions{Abandon: "a"})
	if packs, _ := a.line.size("packs"); err != nil || report.Abandoned != 1 || packs > 0 {
		t.Errorf("abandoning gave %+v and error %v, and left %d packs", report, err, packs)
	}
}

func TestADamagedCommitStopsTheFollowingUntilFsckMendsIt(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "put f 0")
	a.run("put f 1; sync; put g 1; sync")
	a.line.objects["commits/0000000000000003"][30]++
	b.run("put h 2")
	err := b.Exchange(t.Context())
	if wantErr(t, err, ErrDamaged); !strings.Contains(err.Error(), "commits/0000000000000003") {
		t.Errorf("the error does not name the commit: %v", err)
	}
	b.reopen()
	b.wantListing("f=0 h=2")
	must(t, second(a.Check(t.Context(), CheckOptions{})))
	wantAgreement(t, b, a).wantListing("f=1 g=1 h=2")
}

func TestAReadOnlyCacheFollowsAndWritesNothing(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "put f 0; put g 0")
	b.options.ReadOnly = true
	a.line.after = func(request string) { t.Errorf("it sent %s", request) }
	b.reopen()
	a.line.after = nil
	a.run("rm g; save f 1")
	must(t, second(a.Collect(t.Context(), CollectOptions{})))
	a.line.after = func(request string) { t.Errorf("it sent %s", request) }
	must(t, errors.Join(b.Exchange(t.Context()), b.Reclaim()))
	if b.wantListing("f=1"); b.Status().Inodes != a.Status().Inodes {
		t.Errorf("it keeps %d inodes, and the writer %d", b.Status().Inodes, a.Status().Inodes)
	}
}

func TestAReadThatMeetsAnotherMachinesGcCatchesUp(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "put f 1; put g "+strings.Repeat("abc", 10)+fmt.Sprintf("%x", noise(1, kib)))
	a.run("rm g")
	if report, err := a.Collect(t.Context(), CollectOptions{}); err != nil || report.Rewritten != 1 {
		t.Fatalf("gc gave %+v and error %v", report, err)
	}
	b.want("f", []byte("1"))
}

func TestCheckpointsComeByThemselves(t *testing.T) {
	sweep(t)
	t.Parallel()
	a, b := twoMachines(t, "")
	for i := range checkpointEvery + 5 {
		a.run(fmt.Sprintf("mkdir %d; sync", i))
	}
	for _, catchUp := range []func(){b.send, func() { newMachine(t, a.line.fakeRemote, "c") }} {
		a.line.spoil(nil)
		if catchUp(); a.line.requests["get commits"] > 10 {
			t.Errorf("catching up took %v", a.line.requests)
		}
	}
	wantAgreement(t, a, b)
}

func TestACommitOfManyFilesComesInParts(t *testing.T) {
	sweep(t)
	t.Parallel()
	a, b := twoMachines(t, "")
	for i := range 80 {
		must(t, errors.Join(a.put(fmt.Sprint(i), nil), a.SetXattr(a.ctx, a.ino(fmt.Sprint(i)), "user.a", noise(uint64(i), 60*kib), XattrAny)))
		if i%20 == 0 {
			must(t, a.Reclaim())
		}
	}
	a.send()
	b.line.spoil(func(request string) fate {
		return map[bool]fate{true: refused}[strings.HasPrefix(request, "get parts")]
	})
	wantErr(t, b.sendOnce(), errOutage)
	b.line.spoil(nil)
	wantAgreement(t, b, a)
}

// Every cut of the power must leave a tree that opens without reading commits, and that goes on to the same outcome.
func TestPowerCutAtEveryStepOfMerging(t *testing.T) {
	sweep(t)
	t.Parallel()
	a, b := twoMachines(t, "mkdir d; put d/f 0; put g 0; put h 0")
	a.run("rm d; put g 1; mv h i; put new 1; sync")
	b.run("put d/f 2; put g 2; put h 2; put new 1")
	must(t, b.Sync())
	const want = "d/ d/f=2 g=1 g.conflict-b=2 i=2 new=1"
	c := newCutter(t, 3)
	var image *line
	c.prepare = func() Options {
		image = &line{fakeRemote: a.line.clone()}
		image.spoil(func(request string) fate {
			return map[bool]fate{false: refused}[strings.HasPrefix(request, "read packs")]
		})
		return image.options("b")
	}
	cuts := 0
	c.finish = func(tree *Tree, _ string) error {
		cuts++
		image.spoil(nil)
		err := tree.sendOnce()
		if got := (&machine{store: &store{Tree: tree, t: t}}).listing(); got != want {
			err = errors.Join(err, fmt.Errorf("it ends as %q", got))
		}
		return err
	}
	b.watch(func(step string) error {
		c.cut(b.sim, step)
		return nil
	})
	b.send()
	b.watch(nil)
	if b.wantListing(want); cuts < 10 {
		t.Errorf("there were only %d cuts", cuts)
	}
}

func TestGcLeavesWhatIsSentOfLargeUnfinishedFiles(t *testing.T) {
	sweep(t)
	t.Parallel()
	for _, name := range []string{"", "named"} {
		a, b := twoMachines(t, "")
		f, _, err := a.Create(a.ctx, Root, name, Spec{Mode: 0o600})
		a.uplink.waiting.Add(1) // so that a pack is sent before it is full
		content := sparse{}
		for slot := range int64(3) {
			part := sparse{exactHoldSlots + slot: noise(uint64(slot), 100)}
			maps.Copy(content, part)
			must(t, errors.Join(err, part.writeTo(f), a.flushAll(), a.exchange(a.ctx, &errand{}),
				second(a.Evict(t.Context(), f.shared.ino)), second(b.Collect(t.Context(), CollectOptions{}))))
		}
		want, _ := digest(content, content.size())
		state, _ := a.State(f.shared.ino)
		if got, err := digest(f, content.size()); got != want || state != Absent {
			t.Errorf("%q was %v, and reads as %s, with error %v", name, state, got, err)
		}
		b.wantListing("")
		must(t, f.Close())
	}
}

func TestWhatIsHeldOfACollectedPackIsKept(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "")
	must(t, errors.Join(a.put("held", noise(1, 300*kib)), a.put("absent", noise(2, 300*kib))))
	syncAll(t, a, b)
	b.want("held", noise(1, 300*kib))
	must(t, second(b.Evict(t.Context(), b.ino("absent"))))
	b.run("mv held kept; mv absent lost")
	a.run("rm held; rm absent")
	must(t, second(a.Collect(t.Context(), CollectOptions{})))
	fresh := wantAgreement(t, b, a)
	fresh.want("kept", noise(1, 300*kib))
	if _, damaged, _ := fresh.Flagged(10); fmt.Sprint(damaged) != "[lost]" {
		t.Errorf("the damaged files are %q", damaged)
	}
}

func TestAnOpenFileThatWasCollectedIsListedOnceAWriteBringsItBack(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "put f old")
	f, err := b.openWriterAt("f")
	a.run("rm f")
	must(t, errors.Join(err, second(a.Collect(t.Context(), CollectOptions{}))))
	b.send()
	must(t, errors.Join(second(f.WriteAt([]byte("mine"), 3)), f.Close()))
	if _, damaged, _ := wantAgreement(t, b, a).Flagged(10); fmt.Sprint(damaged) != "[f]" {
		t.Errorf("the damaged files are %q", damaged)
	}
}

func TestACacheThatIsFullOfUnsentDataStillMergesAndSends(t *testing.T) {
	sweep(t)
	t.Parallel()
	a, b := twoMachines(t, "mkdir old; put old/f 0")
	b.options.MaxSize = MinSize
	b.line.spoil(down)
	b.reopen()
	b.fill("large", 300*kib)
	b.fill("small", 3*kib)
	b.run("rm old")
	b.line.spoil(nil)
	a.sim.Before(nil)
	for i := range 2500 {
		a.run(fmt.Sprint("put old/", i, " ", i))
	}
	a.send()
	// Another gc comes between the commit that makes way and the one that publishes.
	b.line.beforeCommit = func() {
		must(t, second(a.Collect(t.Context(), CollectOptions{})))
		b.line.beforeCommit = func() {
			b.line.beforeCommit = func() { must(t, second(a.Collect(t.Context(), CollectOptions{}))) }
		}
	}
	wantAgreement(t, b, a)
}

func TestGcThatFindsItsCommitAmongLaterOnesStillLeavesACheckpoint(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "put f 1")
	a.line.retries = true
	a.line.afterCommit = func() { b.run("put g 2; sync") }
	must(t, second(a.Collect(t.Context(), CollectOptions{})))
	wantAgreement(t, a, b).wantListing("f=1 g=2")
}

func TestFilesThatAreReplacedNeverShowUnderAConflictName(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "put f 0; put g 0")
	var names []string
	b.options.OnChange = func(n Notice) { names = append(names, n.Name) }
	b.reopen()
	a.run("save f 1; rm g; put g 2; sync")
	b.send()
	slices.Sort(names)
	if got := fmt.Sprintf("%q", slices.Compact(names)); got != `["" "f" "g"]` {
		t.Errorf("the watcher was told of %s", got)
	}
}

func TestAFollowerKeepsUnder1KiBAFile(t *testing.T) {
	sweep(t)
	t.Parallel()
	const files = 5000
	a, b := twoMachines(t, "")
	a.sim.Before(nil)
	for i := range files {
		a.run(fmt.Sprintf("put some-file-%d.txt %d", i, i))
	}
	syncAll(t, a, b)
	for _, m := range []*machine{a, b} {
		must(t, m.Reclaim())
		each := m.index.Usage().Needed / files
		if t.Log(m.options.Host, "keeps", each, "bytes a file"); each >= kib {
			t.Fail()
		}
	}
}
