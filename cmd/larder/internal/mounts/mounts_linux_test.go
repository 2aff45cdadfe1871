package mounts

import (
	"slices"
	"strings"
	"testing"
)

const table = `22 1 254:0 / / rw,relatime shared:1 - ext4 /dev/vda rw
40 22 0:40 / /home/me/my\040files rw,nosuid shared:7 master:2 - fuse.larder /data/a\134b\012 rw,user_id=1000,group_id=100
41 22 0:41 / /other rw - fuse.sshfs fuse.larder rw,user_id=0
42 22 0:42 / /m rw - fuse.larder /c ro,user_id=0,group_id=0
`

func TestParseFindsOnlyLarder(t *testing.T) {
	want := []Mount{{"/home/me/my files", "/data/a\\b\n", 1000}, {"/m", "/c", 0}}
	if got := parse(table); !slices.Equal(got, want) {
		t.Errorf("got %#v, want %#v", got, want)
	}
}

// Any path comes back from the kernel's escapes, whatever lines are above it.
func FuzzParse(f *testing.F) {
	f.Add(table, "/a - b\\040\n\t\xff")
	f.Add(" - fuse.larder", "/")
	escape := strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`).Replace
	f.Fuzz(func(t *testing.T, above, path string) {
		path = "/" + path
		found := parse(above + "\n1 2 0:3 / " + escape(path) + " rw - fuse.larder " + escape(path) + " rw,user_id=7\n")
		if len(found) == 0 || found[len(found)-1] != (Mount{path, path, 7}) {
			t.Errorf("got %#v for %q", found, path)
		}
	})
}
