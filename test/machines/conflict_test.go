package machines

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

func TestTwoEditsBothSurviveAndStatusSaysSo(t *testing.T) {
	a, b := newFleet(t).pair("echo 0 >notes.txt; echo 0 >plan")
	b.goOffline()
	a.run("echo 1 >notes.txt; echo 1 >plan")
	b.run("echo 2 >notes.txt; echo 2 >plan; touch -d 2099-01-01 notes.txt; touch -d 1999-01-01 plan")
	a.Sync()
	b.comeBack()
	a.Sync()
	wantFiles("notes.conflict-b.txt=2 notes.txt=1 plan=1 plan.conflict-b=2", a, b)
	conflicts := a.Status().Conflicts
	for _, m := range []*machine{a, b} {
		h.Equal(t, "the conflicts", undated(m.Status().Conflicts...), "notes.conflict-b.txt plan.conflict-b")
		m.Larder("status", m.Dir).Want(t, 0, conflicts...)
	}
	h.Check(t, os.Rename(a.Path(conflicts[0]), a.Path("notes.txt")))
	h.Check(t, os.Remove(a.Path(conflicts[1])))
	a.Sync()
	b.Sync()
	wantFiles("notes.txt=2 plan=1", a, b)
	h.Equal(t, "conflicts that are left", len(a.Status().Conflicts)+len(b.Status().Conflicts), 0)
}

func TestEachRuleOfMerging(t *testing.T) {
	rules := []struct{ folder, start, a, b, want string }{
		{"created", ":", "echo 1 >f", "echo 2 >f", "f=1 f.conflict-b=2"},
		{"crossed", "mkdir x y; echo 0 >x/f; echo 1 >y/g", "mv x y", "mv y x", "x/f=0 x/y/g=1"},
		{"deleted-first", "mkdir -p d/e; echo 0 >d/e/f; echo 0 >d/g", "rm -r d", "echo 2 >d/e/f", "d/e/f=2"},
		{"deleted-second", "mkdir -p d/e; echo 0 >d/e/f; echo 0 >d/g", "echo 1 >d/e/f", "rm -r d", "d/e/f=1"},
		{"equal", ":", "echo 1 >f", "echo 1 >f", "f=1"},
		{"folders", ":", "mkdir -p d/e; echo 1 >d/e/f", "mkdir -p d/e; echo 2 >d/e/g", "d/e/f=1 d/e/g=2"},
		{"renamed-first", "echo 0 >f", "mv f g", "echo 2 >f", "g=2"},
		{"renamed-second", "echo 0 >f", "echo 1 >f", "mv f g", "g=1"},
	}
	var start, onA, onB string
	var want []string
	for _, r := range rules {
		in := func(script string) string { return "(cd " + r.folder + "; " + script + ")\n" }
		start, onA, onB = start+"mkdir "+r.folder+"; "+in(r.start), onA+in(r.a), onB+in(r.b)
		for file := range strings.FieldsSeq(r.want) {
			want = append(want, r.folder+"/"+file)
		}
	}
	f := newFleet(t)
	a, b := f.pair(start)
	b.goOffline()
	a.run(onA)
	b.run(onB)
	a.Sync()
	b.Kill()
	b.Start()
	b.comeBack()
	a.Sync()
	wantFiles(strings.Join(want, " "), a, b, f.start("fresh"))
	b.Larder("fsck", b.Dir, "--remote-data").Want(t, 0, "All is whole")
}

func TestACopyOfACacheFolderBecomesAWriterOfItsOwn(t *testing.T) {
	f := newFleet(t)
	a := f.start("a")
	a.goOffline()
	a.run("echo 0 >unsent; echo 0 >edited")
	a.UnmountWith(3, "--no-wait")
	twin := f.prepare("twin")
	f.Shell("cp -a '" + a.CacheDir + "' '" + twin.CacheDir + "'")
	a.Start()
	twin.Start()
	a.run("echo 1 >of-a; echo 1 >edited")
	twin.run("echo 2 >of-twin; echo 2 >edited")
	twin.Sync()
	a.comeBack()
	twin.gc()
	a.Sync()
	wantFiles("edited=2 edited.conflict-a=1 of-a=1 of-twin=2 unsent=0", a, twin, f.start("fresh"))
}

func TestPartialFilesStayHiddenAndFsckRecoversThem(t *testing.T) {
	f := newFleet(t)
	a, b := f.pair("mkdir partial/d; echo 1 >partial/d/lost; echo 2 >partial/done; echo 3 >withdrawn")
	wantFiles("withdrawn=3", b)
	h.Check(t, unix.Setxattr(a.Path("partial/d/lost"), "user.note", []byte("state"), 0))
	h.Check(t, a.Put("partial/large", 2*h.MiB))
	a.run("mv partial/done done; mv withdrawn partial/")
	a.Sync()
	a.Kill()
	b.gc()
	wantFiles("done=2", b)

	fresh := f.start("fresh")
	wantFiles("done=2", fresh)
	fresh.Larder("fsck", fresh.Dir).Want(t, 0, "Recovered "+fresh.Path("partial/d/lost"))
	fresh.WantPut(2*h.MiB, "partial/large")
	h.WantXattr(t, fresh.Path("partial/d/lost"), "user.note", "state")
	fresh.run("rm partial/large; mv partial/d/lost found")
	fresh.Sync()
	b.Larder("gc", b.Dir, "--abandon", "nobody").Want(t, 1, "a, fresh")
	b.gc("--abandon", "a").Want(t, 0, "3 partial files")
	fresh.Sync()
	wantFiles("done=2 found=1", b)
	wantFiles("done=2 found=1 partial/withdrawn=3", fresh)
	if size := f.packBytes(); size > h.MiB {
		t.Errorf("%d bytes are left on the remote", size)
	}
}
