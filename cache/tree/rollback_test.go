package tree

import (
	"maps"
	"testing"
)

func TestACheckpointDoesNotHideARollback(t *testing.T) {
	t.Parallel()
	for name, lost := range map[string]func(a, b *machine){
		"of its own commit":        func(a, b *machine) { a.run("put f 1; sync"); b.run("sync; put g 1; sync") },
		"of its only commit":       func(_, b *machine) { b.run("put g 1; sync") },
		"of a commit that it read": func(a, b *machine) { a.run("put g 1; sync"); b.send() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := twoMachines(t, "put f 0")
			backup := maps.Clone(a.line.objects)
			lost(a, b)
			b.want("g", []byte("1"))
			a.line.objects = backup
			c := newMachine(t, a.line.fakeRemote, "c")
			c.run("mkdir x; sync; mkdir y; sync; mkdir z; sync")
			must(t, second(c.Collect(t.Context(), CollectOptions{})))
			wantErr(t, b.sendOnce(), ErrRolledBack)
			b.want("g", []byte("1"))
		})
	}
}

func TestACacheThatWasAbandonedStillCatchesUp(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, "put f 0")
	a.run("put g 1")
	must(t, second(b.Collect(t.Context(), CollectOptions{Abandon: "a"})))
	if others, err := b.otherCaches(); err != nil || len(others) > 0 {
		t.Errorf("the other caches are %v, with error %v", others, err)
	}
	wantAgreement(t, a, b).wantListing("f=0 g=1")
	must(t, second(b.Collect(t.Context(), CollectOptions{Abandon: "a"})))
}
