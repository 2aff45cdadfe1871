package tree

import (
	"bytes"
	"maps"
	"testing"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/header"
	"github.com/larderfs/larder/remote"
)

func TestAnOpenTreeLeavesANewerRemoteAlone(t *testing.T) {
	const key = remote.KeysFolder + "/0000000000000000"
	collect := func(m *machine) error { return second(m.Collect(m.ctx, CollectOptions{})) }
	check := func(m *machine) error { return second(m.Check(m.ctx, CheckOptions{})) }
	for name, c := range map[string]struct {
		newer []string
		do    func(*machine) error
	}{
		"gc":                   {[]string{remote.Marker}, collect},
		"fsck":                 {[]string{remote.Marker}, check},
		"fsck, of a newer key": {[]string{key}, check},
		"following":            {[]string{remote.Marker, "commits/0000000000000003"}, (*machine).sendOnce},
	} {
		t.Run(name, func(t *testing.T) {
			r := newFakeRemote()
			m := newMachine(t, r, "a")
			must(t, m.put("file", noise(1, kib)))
			m.send()
			for _, name := range c.newer {
				r.objects[name] = header.Frame(Format+1, nil)
			}
			before := maps.Clone(r.objects)
			wantErr(t, c.do(m), ErrNewerFormat)
			if !maps.EqualFunc(r.objects, before, bytes.Equal) {
				t.Error("the remote was changed")
			}
		})
	}
}

func TestUnknownNotesAreRefused(t *testing.T) {
	for _, notes := range []string{"\x00\x00\x00", "\x00\x01z\x00", "\x00\x01m\x00", "\x00\x09m"} {
		wantErr(t, second(decodeNotes(&archive.Commit{Notes: []byte(notes)})), ErrDamaged)
	}
}
