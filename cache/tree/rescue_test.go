package tree

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// zeroPacks does to a closed cache's packs what a copying tool does to their holes.
func (m *machine) zeroPacks() {
	m.t.Helper()
	must(m.t, m.Close())
	names, err := filepath.Glob(m.sim.Root + "/packs/*")
	for _, name := range names {
		content, readErr := os.ReadFile(name)
		err = errors.Join(err, readErr, os.WriteFile(name, make([]byte, len(content)), 0o600))
	}
	must(m.t, err)
	m.open()
}

func TestARetiredPackIsNeverSentAgainFromABadCopy(t *testing.T) {
	t.Parallel()
	for _, grace := range []time.Duration{time.Hour, 0} {
		a, b := twoMachines(t, "put f content")
		b.want("f", []byte("content"))
		b.zeroPacks()
		b.run("mv f kept")
		a.run("rm f")
		must(t, second(a.Collect(t.Context(), CollectOptions{Grace: grace})))
		b.send()
		must(t, second(a.Collect(t.Context(), CollectOptions{})))
		if grace > 0 {
			a.want("kept", []byte("content"))
		} else if _, damaged, _ := a.Flagged(10); fmt.Sprint(damaged) != "[kept]" {
			t.Errorf("the damaged files are %q", damaged)
		}
	}
}

func TestACacheThatIsFullOfCollectedPacksStillSends(t *testing.T) {
	sweep(t)
	t.Parallel()
	const slots = 48
	a, b := twoMachines(t, "")
	f, err := a.create("f")
	must(t, err)
	for slot := range int64(slots) {
		for half := range int64(2) {
			must(t, errors.Join(second(f.WriteAt(noise(uint64(2*slot+half), 200*kib), slot*slotSize+half*200*kib)), f.Flush()))
		}
	}
	must(t, f.Close())
	a.send()
	b.options.MaxSize = MinSize
	b.reopen()
	f, err = b.openWriterAt("f")
	must(t, err)
	for slot := range int64(slots) {
		must(t, second(f.ReadAt(make([]byte, 200*kib), slot*slotSize)))
	}
	must(t, errors.Join(second(f.WriteAt([]byte("mine"), slots*slotSize)), f.Close(), b.put("new", []byte("new"))))
	a.run("rm f")
	must(t, second(a.Collect(t.Context(), CollectOptions{})))
	b.send()
	a.send()
	a.want("new", []byte("new"))
}
