package format1

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

// With a ttl of 0s every copy has expired, whatever the date. The sources are unavailable, so it is served all the same.
const sources = `
[origins.web]
source = "http://larder.invalid/files"
ttl = "0s"

[pages.cards]
source = "http://larder.invalid/cards"
ttl = "0s"
page-size = 2
first-page = 1
id = "id"
modified = "modified"
from-param = "after"
to-param = "until"

[queries.shop]
source = "` + madeIn + `/exports"
ttl = "0s"
`

const savedQuery = `{"grams": {"$gte": 500}}` + "\n"

func startWithSources(m *h.Mount, flags ...string) h.Result {
	m.T.Helper()
	h.Write(m.T, m.Home+"/sources.toml", []byte(sources))
	return m.Start(append(flags, "--config", "sources.toml")...)
}

func TestTheCacheWithItsRemote(t *testing.T) {
	m, web := thaw(t, "cache", "--remote", "remote")
	m.Start()
	h.WantXattr(t, m.Path("data/evicted"), "user.larder.state", "absent")
	h.WantXattr(t, m.Path("data/plain"), "user.larder.state", "cached")
	h.WantXattr(t, m.Path("data/plain"), "user.larder.pinned", "0")
	h.WantXattr(t, m.Path("pinned/honey"), "user.larder.pinned", "1")
	m.Sync()
	want := withUnsent()
	wantTree(m, want)

	h.Equal(t, "partial files", fmt.Sprint(h.Names(t, m.Path("partial"))), "[film.mkv jam reserved]")
	h.WantContent(t, m.Path("partial/jam"), jam)
	h.WantContent(t, m.Path("partial/reserved"), reserved)
	finishDownload(m, web, want)
	m.Larder("fsck", m.Dir, "--remote-data").Want(t, 0, "All is whole")
	wantUsable(m, want)
}

func TestTheRemoteAlone(t *testing.T) {
	m, web := thaw(t, "new", "--remote", "remote")
	h.Write(t, m.Home+"/old.key", []byte(oldSecret))
	m.TryStart("--key-file", "old.key").Want(t, 1, "wrong key")
	m.Start()
	want := published()
	wantTree(m, want)

	m.Larder("fsck", m.Dir, "--remote-data").Want(t, 0, "All is whole")
	h.Equal(t, "recovered files", fmt.Sprint(h.Names(t, m.Path("partial"))), "[cider film.mkv jam]")
	h.WantContent(t, m.Path("partial/jam"), jam)
	h.WantContent(t, m.Path("partial/cider"), []byte("fermenting\n"))
	finishDownload(m, web, want)
	m.Larder("gc", m.Dir, "--abandon", "cellar").Want(t, 0, "Abandoned cellar, with 1 partial file")
	wantUsable(m, want)
}

func TestTheCacheAlone(t *testing.T) {
	m, _ := thaw(t, "cache", "--read-only")
	m.ExpectLog("offline")
	startWithSources(m).Want(t, 0, "remote "+madeIn+"/remote", "offline")
	h.Equal(t, "pins show in status", m.Status().PinnedBytes > 0, true)
	want := withUnsent()
	for _, name := range []string{"data/evicted", conflictCopy, "changes/twin", "changes/labels"} { // only the remote has these
		delete(want, name)
	}
	for name, n := range want {
		n.check(t, m.Path(name))
	}
	h.WantXattr(t, m.Path("changes/journaled"), "user.larder.unsent", "1")
	h.WantXattr(t, m.Path("data/plain"), "user.larder.unsent", "0")

	for name, content := range map[string]string{
		"origins/web/map.txt":                  string(roadMap),
		"origins/web/sign.txt":                 "no ranges, and no version\n",
		"pages/cards/0001.json":                "[\n" + `{"id":1,"modified":10},` + "\n" + `{"id":2,"modified":20}` + "\n]\n",
		"pages/cards/0002.json":                "[\n" + `{"id":3,"modified":30}` + "\n]\n",
		"pages/cards/items.jsonl":              `{"id":1,"modified":10}` + "\n" + `{"id":2,"modified":20}` + "\n" + `{"id":3,"modified":30}` + "\n",
		"queries/shop/jars/large.json":         savedQuery,
		"queries/shop/jars/large.result.jsonl": `{"_id":2,"grams":500}` + "\n" + `{"_id":3,"grams":1000}` + "\n",
	} {
		h.WantContent(t, m.Path(name), []byte(content))
	}
	h.WantXattr(t, m.Path("origins/web/map.txt"), "user.larder.pinned", "1")
	h.WantXattr(t, m.Path("queries/shop/jars/large.result.jsonl"), "user.larder.pinned", "1")
	h.Write(t, m.Home+"/narrower.json", []byte(`{"grams": 1000}`))
	m.Larder("query", m.Path("queries/shop/jars"), "narrower.json").Want(t, 0, " 1 document  covered by large.json")
	m.UnmountWith(3)
}

func TestACacheWithNoRemote(t *testing.T) {
	m, _ := thaw(t, "local")
	m.Start()
	h.WantContent(t, m.Path("seeds"), []byte("only here\n"))
	h.WantContent(t, m.Path("partial/reserved"), reserved)
	h.Equal(t, "reserved room", h.Stat(t, m.Path("partial/reserved")).Blocks*512, 2*h.MiB)
	h.Check(t, m.Put("new", 50*h.KiB))
	m.Remount()
	m.WantPut(50*h.KiB, "new")
	m.Larder("fsck", m.Dir).Want(t, 0, "All is whole")
}

func finishDownload(m *h.Mount, web *web, want map[string]node) {
	m.T.Helper()
	m.Larder("status", "--json", m.Dir).Want(m.T, 0,
		fmt.Sprintf(`{"path":"film.mkv","url":"http://larder.invalid/film.mkv","done_bytes":%d,"total_bytes":%d`, filmArrived, len(film)))
	web.resume()
	h.Eventually(m.T, func() error {
		if err := unix.Access(m.Path("film.mkv"), unix.F_OK); err != nil {
			return errors.Join(err, errors.New(m.Status().LastError))
		}
		return nil
	})
	want["film.mkv"] = file(film)
}

// wantUsable writes, syncs and collects, and checks the outcome from a new cache.
func wantUsable(m *h.Mount, want map[string]node) {
	t := m.T
	t.Helper()
	changed := h.Open(t, m.Path("data/plain"), os.O_WRONLY)
	h.WriteAt(t, changed, []byte("changed"), 100)
	h.Check(t, errors.Join(changed.Close(), m.Put("new", 50*h.KiB), os.Chmod(m.Path("new"), 0o666)))
	want["data/plain"] = file(overlay(want["data/plain"].content, 100, []byte("changed")))
	want["new"] = node{mode: unix.S_IFREG | 0o666, uid: uint32(os.Geteuid()), gid: uint32(os.Getegid()), content: h.Random("new", 50*h.KiB)}
	m.Sync()
	m.Larder("gc", m.Dir, "--older-than", "0s").Want(t, 0)
	_, err := os.Stat(m.Home + "/remote/packs/" + retiredPack)
	h.WantError(t, "the pack that was retired", err, os.ErrNotExist)
	m.Unmount()

	other := m.NewMount("other", m.Flags...)
	other.Start()
	wantTree(other, want)
	other.Larder("fsck", other.Dir, "--remote-data").Want(t, 0, "All is whole")
}
