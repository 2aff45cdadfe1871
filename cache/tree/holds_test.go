package tree

import (
	"errors"
	"maps"
	"os"
	"testing"

	"github.com/larderfs/larder/cache/internal/disk/disktest"
)

// sendUnfinished sends what is written to a file that stays open, and drops the local copy.
func (m *machine) sendUnfinished(f *File, part sparse) {
	m.t.Helper()
	m.uplink.waiting.Add(1) // so that a pack is sent before it is full
	defer m.uplink.waiting.Add(-1)
	must(m.t, errors.Join(part.writeTo(f), m.flushAll(), m.exchange(m.ctx, &errand{}), second(m.Evict(m.ctx, f.shared.ino))))
}

func wantSparse(t *testing.T, f *File, content sparse) {
	t.Helper()
	want, _ := digest(content, content.size())
	if got, err := digest(f, content.size()); got != want {
		t.Errorf("the file reads as %q, with error %v; want %q", got, err, want)
	}
}

// plainCopy opens a copy of a running machine's folder, made by a tool that fills holes with zeros.
func (m *machine) plainCopy(host string) *machine {
	m.t.Helper()
	root, l := disktest.TempDir(m.t)+"/store", &line{fakeRemote: m.line.fakeRemote}
	must(m.t, errors.Join(m.Sync(), os.CopyFS(root, os.DirFS(m.sim.Root))))
	twin := &machine{&store{t: m.t, sim: disktest.New(m.t, root), options: l.options(host)}, l}
	twin.open()
	m.t.Cleanup(func() { must(m.t, twin.Close()) })
	return twin
}

func TestAnUnfinishedFileThatBecomesLargeKeepsItsHolds(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "")
	f, err := a.create("f")
	must(t, err)
	defer f.Release()
	content := sparse{}
	for _, slot := range []int64{0, exactHoldSlots} {
		part := sparse{slot: noise(uint64(slot), 100)}
		maps.Copy(content, part)
		a.sendUnfinished(f, part)
	}
	must(t, second(b.Collect(t.Context(), CollectOptions{})))
	wantSparse(t, f, content)
}

func TestALargeNamelessFileHoldsWhatItsLastWriterLeft(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "")
	f, _, err := a.Create(a.ctx, Root, "", Spec{Mode: 0o600})
	must(t, err)
	defer f.Release()
	content, last := sparse{exactHoldSlots: noise(1, 100)}, sparse{0: noise(2, 100)}
	a.sendUnfinished(f, content)
	maps.Copy(content, last)
	must(t, last.writeTo(f))
	f.StopWriting()
	a.sendUnfinished(f, nil)
	must(t, second(b.Collect(t.Context(), CollectOptions{})))
	wantSparse(t, f, content)
}

func TestACopiedCacheLeavesTheHoldsOfItsRunningOriginal(t *testing.T) {
	t.Parallel()
	a, _ := twoMachines(t, "put g 0")
	twin := a.plainCopy("twin")
	f, err := a.create("f")
	must(t, err)
	defer f.Release()
	content := sparse{0: noise(1, 100)}
	a.sendUnfinished(f, content)
	twin.run("put g 1; sync")
	must(t, second(twin.Collect(t.Context(), CollectOptions{})))
	wantSparse(t, f, content)
}

func TestAHoldFollowsAChunkThatAnotherMachineHasSentToo(t *testing.T) {
	t.Parallel()
	for _, slot := range []int64{0, exactHoldSlots} {
		a, b := twoMachines(t, "")
		f, err := a.create("f")
		must(t, err)
		content := sparse{slot: noise(1, 100)}
		a.sendUnfinished(f, content)
		must(t, b.put("same", content[slot]))
		b.send()
		must(t, a.exchange(a.ctx, &errand{}))
		b.run("rm same")
		must(t, second(b.Collect(t.Context(), CollectOptions{})))
		wantSparse(t, f, content)
		must(t, f.Close())
	}
}
