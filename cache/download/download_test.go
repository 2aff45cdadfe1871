package download

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/internal/onefile"
	"github.com/larderfs/larder/internal/web"
)

var servers = map[string]onefile.File{
	"ranges":            {},
	"no ranges":         {NoRanges: true},
	"no tag":            {NoTag: true},
	"no length":         {NoLength: true},
	"no length, no tag": {NoLength: true, NoTag: true},
	"gzip":              {Gzip: true},
}

func holding(file onefile.File, content []byte) onefile.File {
	file.Content = content
	return file
}

func heldFrom(file onefile.File, offset int) onefile.File {
	file.HoldFrom, file.HoldTo = offset, len(file.Content)
	return file
}

func TestEveryKindOfServerGivesTheRightBytes(t *testing.T) {
	f := newFixture(t, tree.Options{})
	for name, kind := range servers {
		for _, size := range []int{0, 1, mib, 5*mib + 7} {
			content, path := noise(1, size), fmt.Sprint(name, "/", size)
			must(t, f.get(Request{URL: onefile.Start(t, holding(kind, content)).URL, Path: path, SHA256: strings.ToUpper(sumOf(content))}))
			f.want(path, content)
		}
	}
	f.wantNoTrace()
}

func TestADownloadGoesOnWhereItStopped(t *testing.T) {
	f := newFixture(t, tree.Options{})
	for name, kind := range servers {
		file := holding(kind, noise(1, 6*mib))
		server := onefile.Start(t, heldFrom(file, 3*mib+5))
		request := Request{URL: server.URL, Path: name, SHA256: sumOf(file.Content)}
		d := f.start(request)
		f.eventually("half done", func() bool { return d.Status().Done > 5*mib/2 && server.Held.Load() > 0 })
		server.Set(onefile.File{Down: true})
		f.restart(0)
		wantErr(t, d.Wait(f.context()), ErrStopped)
		f.eventually("all replies ended", func() bool { return server.Open.Load() == 0 })
		done, sent := d.Status().Done, server.Sent.Load()

		d = f.start(request)
		f.eventually("waiting", func() bool { return d.Status().Waiting != nil })
		if got := d.Status().Done; got != done {
			t.Errorf("%s: %d bytes are done after a restart, want %d", name, got, done)
		}
		server.Set(file)
		must(t, d.Wait(f.context()))
		f.want(name, file.Content)
		if again := server.Sent.Load() - sent; name == "ranges" && again != 6*mib-done {
			t.Errorf("%d more bytes were sent, want %d", again, 6*mib-done)
		}
	}
}

func TestAFileThatIsReplacedHalfwayIsNeverMixed(t *testing.T) {
	f := newFixture(t, tree.Options{})
	for name, kind := range servers {
		for _, size := range []int{mib, 4 * mib, 5 * mib} {
			old, content := holding(kind, noise(1, 4*mib)), noise(2, size)
			if size == mib {
				content = old.Content[:size]
			}
			server := onefile.Start(t, heldFrom(old, 2*mib))
			d := f.start(Request{URL: server.URL, Path: name})
			f.eventually("half done", func() bool { return d.Status().Done > 3*mib/2 && server.Held.Load() > 0 })
			reader := f.open("partial/" + name)
			server.Set(holding(kind, content))
			must(t, d.Wait(f.context()))
			f.want(name, content)
			_, err := reader.ReadAt(make([]byte, 1), 3*mib)
			wantErr(t, err, syscall.ESTALE)
		}
	}
	f.wantNoTrace()
}

func TestAFileThatIsDifferentEachTimeComesInOneRequest(t *testing.T) {
	var requests atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		n := requests.Add(1)
		w.Header().Set("ETag", fmt.Sprintf(`"%d"`, n))
		_, _ = w.Write(bytes.Repeat([]byte("x"), int(n)))
	}))
	defer server.Close()
	f := newFixture(t, tree.Options{})
	must(t, f.get(Request{URL: server.URL, Path: "f"}))
	f.want("f", bytes.Repeat([]byte("x"), int(requests.Load())))
}

func TestAShortBodyIsNeverComplete(t *testing.T) {
	f := newFixture(t, tree.Options{})
	f.restart(5 * brisk)
	var all sync.WaitGroup
	for name, kind := range servers {
		kind.CutAt = 3 * mib / 2
		server := onefile.Start(t, holding(kind, noise(1, 3*mib)))
		all.Go(func() { wantErr(t, f.get(Request{URL: server.URL, Path: "a/" + name}), web.ErrShortBody) })
	}
	all.Wait()
	f.wantNoTrace("a")
	wantErr(t, f.tree.Status().LastError, web.ErrShortBody)
}

func TestAServerThatTakesOneConnection(t *testing.T) {
	f := newFixture(t, tree.Options{})
	file := onefile.File{Content: noise(1, 6*mib), MaxConnections: 1, HoldFrom: mib / 2, HoldTo: mib}
	server := onefile.Start(t, file)
	d := f.start(Request{URL: server.URL, Path: "f"})
	f.eventually("stalled", func() bool { return server.Held.Load() == 1 })
	last := make([]byte, 1000)
	_, err := f.open("partial/f").ReadAt(last, 6*mib-1000)
	if must(t, err); !bytes.HasSuffix(file.Content, last) {
		t.Error("the last bytes are wrong")
	}
	file.HoldTo = 0
	server.Set(file)
	must(t, d.Wait(f.context()))
	f.want("f", file.Content)
}

func TestAReadMovesItsPartToTheFront(t *testing.T) {
	f := newFixture(t, tree.Options{})
	file := onefile.File{Content: noise(1, 24*mib), HoldFrom: 1, HoldTo: 24*mib - alignment}
	server := onefile.Start(t, file)
	d := f.start(Request{URL: server.URL, Path: "f"})
	f.eventually("all connections stalled", func() bool { return server.Held.Load() == maxConnections })
	reader, last := f.open("partial/f"), make([]byte, 1000)
	_, err := reader.ReadAt(last, 24*mib-1000)
	if must(t, err); !bytes.HasSuffix(file.Content, last) {
		t.Error("the last bytes are wrong")
	}
	ctx, cancel := context.WithCancel(f.context())
	cancel()
	_, err = reader.ReadAtContext(ctx, last, 12*mib)
	wantErr(t, err, context.Canceled)

	must(t, f.tree.Unlink(tree.Partial, "f"))
	wantErr(t, d.Wait(f.context()), ErrCancelled)
	f.eventually("all connections closed", func() bool { return server.Open.Load() == 0 })
	_, err = reader.ReadAt(last, 12*mib)
	wantErr(t, err, syscall.ESTALE)
	f.wantNoTrace("f")
}

func TestReadersEverywhereGetTheRightBytes(t *testing.T) {
	const size = 12*mib + 3
	f, content := newFixture(t, tree.Options{MaxSize: 20 * mib}), noise(1, size)
	server := onefile.Start(t, onefile.File{Content: content, Rate: 2 * mib})
	d := f.start(Request{URL: server.URL, Path: "f", SHA256: sumOf(content)})
	reader := f.open("partial/f")
	var readers sync.WaitGroup
	for seed := range uint64(12) {
		readers.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			for range 20 {
				offset := random.IntN(size)
				got := make([]byte, min(1+random.IntN(300_000), size-offset))
				if _, err := reader.ReadAt(got, int64(offset)); err != nil || !bytes.HasPrefix(content[offset:], got) {
					t.Errorf("wrong bytes at %d, with error %v", offset, err)
				}
			}
		})
	}
	readers.Wait()
	must(t, d.Wait(f.context()))
	f.want("f", content)
}

func TestAReadGivesUpInAnOutageAndTheDownloadDoesNot(t *testing.T) {
	f, file := newFixture(t, tree.Options{}), onefile.File{Content: noise(1, 2*mib)}
	server := onefile.Start(t, heldFrom(file, mib))
	request := Request{URL: server.URL, Path: "f"}
	f.awaitDone(f.start(request), mib)
	server.Set(onefile.File{Status: http.StatusServiceUnavailable})
	f.restart(brisk)
	_, err := f.open("partial/f").ReadAt(make([]byte, 1), mib)
	wantErr(t, err, syscall.EIO)
	d := f.start(request)
	server.Set(file)
	must(t, d.Wait(f.context()))
	f.want("f", file.Content)
}

func TestAServerThatStopsGivingRanges(t *testing.T) {
	f := newFixture(t, tree.Options{})
	file := onefile.File{Content: noise(1, 5*mib), HoldFrom: mib + 9, HoldTo: 2 * mib}
	server := onefile.Start(t, file)
	d := f.start(Request{URL: server.URL, Path: "f"})
	f.awaitDone(d, 4*mib+9)
	server.Set(onefile.File{Content: file.Content, NoRanges: true})
	must(t, d.Wait(f.context()))
	f.want("f", file.Content)
}

func TestRoom(t *testing.T) {
	content := noise(1, 20*mib)
	f := newFixture(t, tree.Options{MaxSize: 8 * mib})
	server := onefile.Start(t, onefile.File{Content: content})
	_, err := f.Start(f.context(), Request{URL: server.URL, Path: "a/f"})
	if wantErr(t, err, syscall.ENOSPC); server.Sent.Load() > 1 {
		t.Errorf("%d bytes were sent for a download that cannot fit", server.Sent.Load())
	}
	unsized := onefile.Start(t, onefile.File{Content: content, NoLength: true})
	wantErr(t, f.get(Request{URL: unsized.URL, Path: "a/f"}), syscall.ENOSPC)
	f.wantNoTrace("a")
	server.Set(onefile.File{Content: content[:3*mib]})
	must(t, f.get(Request{URL: server.URL, Path: "a/f"}))

	f = newFixture(t, tree.Options{MaxSize: 8 * mib, Remote: t.TempDir()})
	huge := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", fmt.Sprint(1<<40))
	}))
	defer huge.Close()
	wantErr(t, f.get(Request{URL: huge.URL, Path: "f"}), syscall.ENOSPC)
	server.Set(onefile.File{Content: content})
	for _, url := range []string{server.URL, unsized.URL} {
		must(t, f.get(Request{URL: url, Path: "f", SHA256: sumOf(content)}))
		f.want("f", content)
	}
}

func TestSpansAgreeWithAMapOfBytes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		s, covered := spans{{Start: 0, End: 60}}, bytes.Repeat([]byte{1}, 60)
		for range 10 {
			start := random.IntN(60)
			end := min(start+random.IntN(12), 60)
			want := bytes.IndexByte(covered[start:end], 1)
			if got, ok := s.first(int64(start), int64(end)); ok != (want >= 0) || (ok && got.Start != int64(start+want)) {
				t.Fatalf("%v from %d to %d starts with %v", s, start, end, got)
			}
			clear(covered[start:end])
			if s = s.without(int64(start), int64(end)); s.length() != int64(bytes.Count(covered, []byte{1})) {
				t.Fatalf("%v does not stand for %v", s, covered)
			}
		}
	}
}
