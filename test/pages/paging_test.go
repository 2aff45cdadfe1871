package pages

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
)

func wantHeld(f folder, want ...int) {
	f.t.Helper()
	h.Equal(f.t, "cached pages", fmt.Sprint(f.settled()), fmt.Sprint(want))
}

func TestTheReferenceBackEndNeedsOnlySourceAndHeaders(t *testing.T) {
	s := serve(t, 5000, quirks{token: "a secret token"})
	m, f := mount(t, s.url, `headers = { apiToken = "a secret token" }`)
	path := m.Path("pages/cards/0007.json")
	h.Equal(t, "size before the open", h.Stat(t, path).Size, 0)
	h.Equal(t, "policy", f.info().Policy, "adaptive")
	h.Equal(t, "requests for a mount, a lookup and info.json", s.asked(), "")

	listing := m.Shell("ls -l " + m.Path("pages/cards"))
	h.Equal(t, "pages listed", strings.Count(listing, ".json\n")-1, 417)
	if len(s.requests()) > 5 {
		t.Errorf("ls -l sent %s", s.asked())
	}
	wantHeld(f)

	f.turn(s, 7, 417, 1)
	h.WantContent(t, m.Path("pages/cards/7.json"), h.Read(t, path))
	h.Equal(t, "size after the open", int(h.Stat(t, path).Size), len(h.Read(t, path)))
	f.wantNoPage(418)
	for _, name := range []string{"0418.json", "0.json", "-1.json", "+1.json", "1.jsonl", "1", "99999999999999999999.json"} {
		_, err := os.Stat(m.Path("pages/cards/" + name))
		h.WantError(t, name, err, syscall.ENOENT)
	}
	f.settled()
	i := f.info()
	h.Equal(t, "total, pages and requests", fmt.Sprint(*i.Total, i.Pages, i.Requests), fmt.Sprint(5000, 417, len(s.requests())))

	f.wantMirror(s.items())
	m.Unmount()
	h.WantHidden(t, "the cache", h.Contents(t, m.CacheDir), "a secret token", "Ticket <73>", "127.0.0.1", "12345678901234567890123")
	sent := len(s.requests())
	m.Start()
	f.turn(s, 7)
	f.wantMirror(s.items())
	f.settled()
	h.Equal(t, "requests after a remount", len(s.requests()), sent)
}

func TestForwardSendsExactlyTheseRequests(t *testing.T) {
	s := serve(t, 1000, quirks{})
	_, f := mount(t, s.url, `policy = "forward"`, "first-page = 0")
	f.turn(s, upTo(1, 41)...)
	wantHeld(f, upTo(40, 48)...)
	h.Equal(t, "requests", s.asked(), "(0,60) (1,60) (2,60) (3,60) (4,60) (5,60) (5,72) (6,72) (7,72)")
	h.Equal(t, "hits and misses", fmt.Sprint(f.info().Hits, f.info().Misses), "40 1")
	f.turn(s, 17)
	wantHeld(f, upTo(16, 20)...)
}

func TestHistoryFetchesOnlyOnAMiss(t *testing.T) {
	s := serve(t, 1000, quirks{})
	m, f := mount(t, s.url, `policy = "history"`, "first-page = 0")
	f.turn(s, 1, 2, 3, 4, 6, 7, 8, 9, 5, 4)
	h.Equal(t, "requests", s.asked(), "(0,12) (1,12) (2,12) (3,12) (5,12) (6,12) (7,12) (8,12) (4,12)")
	f.turn(s, 10)
	wantHeld(f, upTo(2, 10)...)
	h.WantXattr(t, m.Path("pages/cards/0001.json"), "user.larder.state", "absent")
	m.Remount()
	f.turn(s, 9, 30)
	h.Equal(t, "pages held after a remount", len(f.settled()), 9)
	h.Equal(t, "requests", len(s.requests()), 11)
}

func TestAChangedSourceDoesNotServeTheOldOnesPages(t *testing.T) {
	old, other := serve(t, 100, quirks{}), serve(t, 100, quirks{dates: true})
	m, f := mount(t, old.url)
	f.turn(old, 1)
	f.wantMirror(old.items())
	m.Larder("pin", m.Path("pages/cards")).Want(t, 0)

	configure(m, other.url)
	m.Remount()
	f.turn(other, 1)
	f.wantMirror(other.items())

	configure(m, other.url, "page-size = 5")
	m.Remount()
	f.wantPage(1, other.page(1, 5))

	configure(m, other.url, "page-size = 5", `headers = { apiToken = "another user" }`)
	m.Remount()
	f.wantFailure("0001.json", "401")
}

func TestPagesCanBeWarmedPinnedAndEvicted(t *testing.T) {
	s := serve(t, 300, quirks{noTotal: true})
	m, f := mount(t, s.url, `policy = "history"`, "cache-pages = 1")
	path := m.Path("pages/cards/0003.json")
	m.Larder("pin", path).Want(t, 0)
	f.turn(s, 3, 4, 5, 6)
	wantHeld(f, 3, 5, 6)
	h.WantXattr(t, path, "user.larder.pinned", "1")

	m.Larder("warm", m.Path("pages/cards")).Want(t, 0)
	f.turn(s, 1, 2)
	wantHeld(f, upTo(1, 25)...)
	h.Equal(t, "names", len(f.list()), 27)
	h.WantXattr(t, m.Path("pages/cards/items.jsonl"), "user.larder.state", "cached")

	m.Larder("evict", m.Path("pages/cards"))
	wantHeld(f, 3)
	h.WantXattr(t, m.Path("pages/cards/items.jsonl"), "user.larder.state", "absent")
}

func TestAListLargerThanTheCacheIsServedWithinTheLimit(t *testing.T) {
	var lines []string
	for i := range 600 {
		lines = append(lines, fmt.Sprintf(`{"id":%d,"noise":"%x"}`, i, h.Random(fmt.Sprint(i), 20_000)))
	}
	source := t.TempDir() + "/noise.jsonl"
	h.Write(t, source, []byte(strings.Join(lines, "\n")))
	m, f := prepare(t, source, `id = "id"`)
	m.Start("--max-size", "8MiB")
	m.WatchLimit(8 * h.MiB)
	for _, page := range slices.Concat(upTo(1, 50), []int{1, 2}) {
		f.wantPage(page, lines[(page-1)*pageSize:page*pageSize])
	}
	f.wantMirror(lines)
	h.Equal(t, "size of a streamed file", h.Stat(t, m.Path("pages/cards/items.jsonl")).Size, 0)
	m.Larder("warm", m.Path("pages/cards/items.jsonl")).Want(t, 1, "--max-size")
}

func TestAReadOnlyMountServesPages(t *testing.T) {
	s := serve(t, 300, quirks{})
	m, f := mount(t, s.url, `policy = "forward"`)
	f.turn(s, 1)
	m.Remount("--read-only")
	f.turn(s, upTo(1, 25)...)
	f.wantMirror(s.items())
	h.Equal(t, "last error", m.Status().LastError, "")
}

func TestTheExampleCardsCanBeRead(t *testing.T) {
	config, err := filepath.Abs("../../examples/larder.toml")
	h.Check(t, err)
	m := h.New(t, "--config", config)
	m.Binary = h.ReleaseBinary(t)
	m.Start()
	m.Larder("warm", m.Path("pages/cards")).Want(t, 0)
	h.Equal(t, "names", len(h.Names(t, m.Path("pages/cards"))), 7)
	h.Equal(t, "cards", strings.Count(string(h.Read(t, m.Path("pages/cards/items.jsonl"))), "\n"), 54)
}
