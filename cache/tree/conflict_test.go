package tree

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode/utf8"
)

var conflictDate = regexp.MustCompile(`-\d{8}-\d{6}`)

// run carries out a script such as "mkdir d; put d/f one; mv d e".
func (m *machine) run(script string) {
	m.t.Helper()
	for command := range strings.SplitSeq(script, ";") {
		var err error
		switch words := append(strings.Fields(command), ""); words[0] {
		case "mkdir":
			err = m.mkdir(words[1])
		case "put":
			err = m.overwrite(words[1], []byte(words[2]))
		case "save":
			err = errors.Join(m.put("saving", []byte(words[2])), m.rename("saving", words[1]))
		case "mv":
			err = m.rename(words[1], words[2])
		case "rm":
			err = m.removeTree(words[1])
		case "ln":
			err = m.at(words[2], func(folder Ino, name string) error {
				return second(m.Link(m.ctx, m.ino(words[1]), folder, name, false))
			})
		case "chmod":
			_, err = m.SetAttr(m.ino(words[1]), Change{Mode: new(uint32(0o600))})
		case "sync":
			m.send()
		}
		must(m.t, err)
	}
}

func (t *Tree) overwrite(name string, content []byte) error {
	f, err := t.openWriterAt(name)
	if err != nil {
		return t.put(name, content)
	}
	_, err = t.SetAttr(f.shared.ino, Change{Size: new(int64(0)), Through: f})
	return errors.Join(err, second(f.WriteAt(content, 0)), f.Close())
}

// listing is all paths with their contents, less the dates in conflict names.
func (m *machine) listing() string {
	m.t.Helper()
	var lines []string
	must(m.t, m.walk(Root, "", func(name string, a Attr) (err error) {
		var content []byte
		if a.Mode&syscall.S_IFMT == syscall.S_IFREG {
			content, err = m.content(a)
			lines = append(lines, name+"="+string(content))
		} else if a.Ino >= FirstIno {
			lines = append(lines, name+"/")
		}
		return err
	}))
	return conflictDate.ReplaceAllString(strings.Join(lines, " "), "")
}

func (m *machine) wantListing(want string) {
	m.t.Helper()
	if got := m.listing(); got != want {
		m.t.Fatalf("%s shows %q, want %q", m.options.Host, got, want)
	}
}

func twoMachines(t *testing.T, script string) (a, b *machine) {
	t.Helper()
	r := newFakeRemote()
	a = newMachine(t, r, "a")
	a.run(script + "; sync")
	return a, newMachine(t, r, "b")
}

// In each case a publishes first. b learns of it by following, by losing the race, or from a checkpoint after gc.
func TestConflictRules(t *testing.T) {
	for _, c := range []struct{ name, start, a, b, want string }{
		{"two edits", "put f.txt 0", "put f.txt 1", "put f.txt 2", "f.conflict-b.txt=2 f.txt=1"},
		{"two equal edits", "put f 0", "put f 1", "put f 1", "f=1"},
		{"two saves", "put f 0", "save f 1", "save f 2", "f=1 f.conflict-b=2"},
		{"a save and an edit", "put f 0", "save f 1", "put f 2", "f=1 f.conflict-b=2"},
		{"an edit and a save", "put f 0", "put f 1", "save f 2", "f=1 f.conflict-b=2"},
		{"two creations", "", "put .f 1", "put .f 2", ".f=1 .f.conflict-b=2"},
		{"two equal creations", "", "put f 1", "put f 1", "f=1"},
		{"two folders", "", "mkdir d; mkdir d/e; put d/e/f 1; put d/g 3", "mkdir d; mkdir d/e; put d/e/f 2; put d/h 4", "d/ d/e/ d/e/f=1 d/e/f.conflict-b=2 d/g=3 d/h=4"},
		{"a file and a folder", "", "put d.x 1", "mkdir d.x; put d.x/f 2", "d.x=1 d.x.conflict-b/ d.x.conflict-b/f=2"},
		{"a delete and an edit", "put f 0", "rm f", "put f 2", "f=2"},
		{"an edit and a delete", "put f 0", "put f 1", "rm f", "f=1"},
		{"a deleted folder and an edit", "mkdir d; mkdir d/e; put d/e/f 0; put d/g 0", "rm d", "put d/e/f 2", "d/ d/e/ d/e/f=2"},
		{"an edit and a deleted folder", "mkdir d; mkdir d/e; put d/e/f 0; put d/g 0", "put d/e/f 1", "rm d", "d/ d/e/ d/e/f=1"},
		{"a folder made anew and an edit", "mkdir d; put d/f 0", "rm d; mkdir d; put d/g 1", "put d/f 2", "d/ d/f=2 d/g=1"},
		{"an edit and a folder made anew", "mkdir d; put d/f 0", "put d/f 1", "rm d; mkdir d; put d/g 2", "d/ d/f=1 d/g=2"},
		{"a rename and an edit", "mkdir d; put f 0", "mv f d/g", "put f 2", "d/ d/g=2"},
		{"an edit and a rename", "mkdir d; put f 0", "put f 1", "mv f d/g", "d/ d/g=1"},
		{"a rename and a delete", "put f 0", "mv f g", "rm f", "g=0"},
		{"two renames", "put f 0", "mv f g", "mv f h", "g=0"},
		{"two renames to one name", "put f 0; put g 1", "mv f h", "mv g h", "h=0 h.conflict-b=1"},
		{"crossed moves", "mkdir x; mkdir y; put x/f 0; put y/g 1", "mv x y/x", "mv y x/y", "x/ x/f=0 x/y/ x/y/g=1"},
		{"swapped names and an edit", "put f 0; put g 1", "mv f t; mv g f; mv t g", "put f 2", "f=1 g=2"},
		{"a link and a rename", "put f 0", "ln f g", "mv f h", "g=0 h=0"},
		{"a mode and an edit", "put f 0", "chmod f", "put f 2", "f=2"},
		{"a mode and a delete", "put f 0", "chmod f", "rm f", ""},
		{"made partial and an edit", "put f 0", "mv f partial/f", "put f 2", "f=2"},
	} {
		for _, how := range []string{"following", "race", "checkpoint"} {
			t.Run(c.name+" by "+how, func(t *testing.T) {
				t.Parallel()
				a, b := twoMachines(t, c.start)
				a.run(c.a)
				b.run(c.b)
				switch how {
				case "race":
					b.line.beforeCommit = a.send
				case "checkpoint":
					must(t, second(a.Collect(t.Context(), CollectOptions{})))
				default:
					a.send()
				}
				b.send()
				wantAgreement(t, a, b).wantListing(c.want)
				if conflicts, _, _ := a.Flagged(10); len(conflicts) != min(strings.Count(c.want, conflictInfix), 1) {
					t.Errorf("the conflicts are %q", conflicts)
				}
			})
		}
	}
}

func TestAConflictCopyIsListedUntilItIsRenamedOrRemoved(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "")
	a.run("put f 1; put g 1; sync")
	b.run("put f 2; put g 2; sync")
	a.send()
	conflicts, _, err := a.Flagged(10)
	if must(t, err); len(conflicts) != 2 {
		t.Fatalf("the conflicts are %q", conflicts)
	}
	a.run("mv " + conflicts[0] + " " + conflicts[0] + ".kept; rm " + conflicts[1])
	if conflicts, _, _ = wantAgreement(t, a, b).Flagged(10); conflicts != nil {
		t.Errorf("%q are still listed", conflicts)
	}
}

func TestConflictNames(t *testing.T) {
	for name, want := range map[string]string{
		"a.tar.gz": "a.tar.conflict-h-d.gz", ".bashrc": ".bashrc.conflict-h-d", "a.": "a..conflict-h-d", "\xff.x": "\xff.conflict-h-d.x",
	} {
		if got := conflictName(name, false, "h", "d", 1); got != want {
			t.Errorf("%q gives %q, want %q", name, got, want)
		}
	}
	long := conflictName("x"+strings.Repeat("é", 125)+".txt", false, "h", "d", 12)
	if len(long) > MaxName || !utf8.ValidString(long) || !strings.HasSuffix(long, "é.conflict-h-d-12.txt") {
		t.Errorf("a long name gives %q", long)
	}
}

func TestEqualContentInOtherChunksIsNoConflict(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "")
	content := noise(1, mib+500)
	must(t, a.put("f", content))
	a.send()
	f, err := b.create("f")
	must(t, errors.Join(err, second(f.WriteAt(content[:100], 0)), f.Flush(), second(f.WriteAt(content[100:], 100)), f.Close()))
	if conflicts, _, _ := wantAgreement(t, b, a).Flagged(10); conflicts != nil {
		t.Errorf("the conflicts are %q", conflicts)
	}
}

func readAll(t *testing.T, f *File) string {
	t.Helper()
	content := make([]byte, 100)
	n, _ := f.ReadAt(content, 0)
	return string(content[:n])
}

func TestAnOpenFileStaysConsistentAndAWriteToItIsKept(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "mkdir d; put d/deleted old; put read old; put written old; put log old")
	open := map[string]*File{}
	for name, opener := range map[string]func(string) (*File, error){"read": b.openPath, "log": b.openPath, "written": b.openWriterAt, "d/deleted": b.openWriterAt} {
		f, err := opener(name)
		must(t, err)
		open[name] = f
	}
	log, err := a.openWriterAt("log")
	must(t, errors.Join(err, second(log.WriteAt([]byte("+more"), 3)), log.Close()))
	a.run("put read new; put written new; rm d; sync")
	b.send()
	b.wantListing("log=old+more read=new written=new")
	for name, want := range map[string]string{"read": "old", "written": "old", "d/deleted": "old", "log": "old+more"} {
		if got := readAll(t, open[name]); got != want {
			t.Errorf("the holder of %s reads %q, want %q", name, got, want)
		}
	}
	for name, f := range open {
		if name == "written" || name == "d/deleted" {
			must(t, second(f.WriteAt([]byte("!"), 3)))
		}
		must(t, f.Close())
	}
	wantAgreement(t, a, b).wantListing("d/ d/deleted=old! log=old+more read=new written=new written.conflict-b=old!")
}

func TestAFileIsPublishedAsACloseOrAnFsyncLeftIt(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "put old 0")
	background := func(want string) {
		t.Helper()
		must(t, errors.Join(a.flushAll(), a.exchange(a.ctx, &errand{}), second(b.Collect(t.Context(), CollectOptions{})), second(a.Evict(t.Context(), Root))))
		b.wantListing(want)
	}
	old, err := a.openWriterAt("old")
	must(t, errors.Join(err, second(old.WriteAt([]byte("1"), 0))))
	fresh, err := a.create("new")
	must(t, errors.Join(err, second(fresh.WriteAt([]byte("2"), 0)), a.put("other", []byte("3"))))
	background("old=0 other=3")
	must(t, errors.Join(old.Sync(), second(fresh.WriteAt([]byte("4"), 1))))
	background("old=1 other=3")
	a.files.mu.Lock()
	fresh.shared.unsettled = time.Now().Add(-publishOpenEvery)
	a.files.mu.Unlock()
	background("new=24 old=1 other=3")
	must(t, second(fresh.WriteAt([]byte("5"), 2)))
	background("new=24 old=1 other=3")
	must(t, errors.Join(old.Close(), fresh.Close()))
	background("new=245 old=1 other=3")
}

func TestALoserKeepsItsCommitIfTheWinnersLeaveItValid(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "mkdir d")
	a.run("put d/a 1")
	b.run("put d/b 2")
	b.line.beforeCommit = func() {
		a.send()
		b.line.spoil(nil)
	}
	before := b.generation
	b.send()
	if requests := b.line.requests; b.generation != before+1 || requests["put packs"] > 0 || requests["get commits"] != 1 {
		t.Errorf("it took %d cuts, and after the loss %v", b.generation-before, requests)
	}
	wantAgreement(t, a, b).wantListing("d/ d/a=1 d/b=2")
}

func TestALostReplyAndThenGcMakeNoConflict(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "put edited 0")
	b.run("put edited 1; put mine 1; put deleted 1; mkdir d")
	b.line.spoil(func(request string) fate {
		return map[bool]fate{true: replyLost}[strings.HasPrefix(request, "create commits")]
	})
	wantErr(t, b.sendOnce(), errOutage)
	b.line.spoil(down)
	b.crash()
	b.run("put mine 2")
	b.line.spoil(nil)
	a.run("sync; put edited 3; rm deleted; mv d e")
	must(t, second(a.Collect(t.Context(), CollectOptions{})))
	wantAgreement(t, b, a).wantListing("e/ edited=3 mine=2")
}

func TestTwoEditsOfALargeFile(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "")
	versions := []sparse{{}, {}, {}}
	for slot := range int64(3 * stepSlots) {
		for _, v := range versions {
			v[slot] = noise(uint64(slot), 100)
		}
	}
	f, err := a.create("f")
	must(t, errors.Join(err, versions[0].writeTo(f), f.Close()))
	syncAll(t, a, b)
	for i, m := range []*machine{a, b} {
		edit := sparse{int64(i): noise(uint64(1000+i), 100)}
		versions[1+i][int64(i)] = edit[int64(i)]
		f, err := m.openWriterAt("f")
		must(t, errors.Join(err, edit.writeTo(f), f.Close()))
	}
	a.line.spoil(nil)
	if a.send(); a.line.bytes["create commits"] > kib {
		t.Errorf("a small edit took a commit of %d bytes", a.line.bytes["create commits"])
	}
	var got, want []string
	fresh := wantAgreement(t, b, a)
	must(t, fresh.walk(Root, "", func(_ string, attr Attr) error {
		if attr.Ino < FirstIno {
			return nil
		}
		found, err := fresh.digest(attr)
		expected, _ := digest(versions[1+len(got)], versions[0].size())
		got, want = append(got, found), append(want, expected)
		return err
	}))
	if len(got) != 2 || !slices.Equal(got, want) {
		t.Errorf("the files are %q, want %q", got, want)
	}
}

func TestASleeperKeepsEveryByteThatItWrote(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "")
	for i, name := range []string{"absent", "held", "twin"} {
		must(t, a.put(name, noise(uint64(i), 2*mib)))
		a.send()
	}
	b.send()
	b.want("held", noise(1, 2*mib))
	b.want("twin", noise(2, 2*mib))
	for _, name := range []string{"absent", "held"} {
		f, err := b.openWriterAt(name)
		must(t, errors.Join(err, second(f.WriteAt([]byte("mine"), 2*mib)), f.Close()))
	}
	must(t, errors.Join(b.put("copy", noise(2, 2*mib)), second(b.Evict(t.Context(), b.ino("copy")))))
	a.run("rm absent; rm held; rm twin")
	must(t, second(a.Collect(t.Context(), CollectOptions{})))

	fresh := wantAgreement(t, b, a)
	fresh.want("copy", noise(2, 2*mib))
	fresh.want("held", append(noise(1, 2*mib), "mine"...))
	f, err := fresh.openPath("absent")
	must(t, err)
	defer f.Release()
	tail := make([]byte, 4)
	if _, err := f.ReadAt(tail, 2*mib); err != nil || !bytes.Equal(tail, []byte("mine")) {
		t.Errorf("what it wrote reads as %q, with error %v", tail, err)
	}
	wantErr(t, second(f.ReadAt(tail, 0)), ErrDamaged)
	if _, damaged, _ := a.Flagged(10); fmt.Sprint(damaged) != "[absent]" {
		t.Errorf("the damaged files are %q", damaged)
	}
	a.run("put absent whole")
	if _, damaged, _ := wantAgreement(t, a, b).Flagged(10); damaged != nil {
		t.Errorf("%q is still listed", damaged)
	}
}
