package download

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/internal/onefile"
)

var longAgo = time.Date(2020, 1, 2, 3, 4, 5, 0, time.UTC)

func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func isProbe(r *http.Request) bool {
	return r.Method == http.MethodHead || r.Header.Get("Range") == "bytes=0-0"
}

func loginPage(w http.ResponseWriter, _ *http.Request) {
	_, _ = io.WriteString(w, "<html>Please log in</html>") // the client may be gone
}

func TestAFileOverwrittenDuringItsLastReplyIsFetchedAgain(t *testing.T) {
	f, old, now := newFixture(t, tree.Options{}), noise(1, 1000), noise(2, 1000)
	var overwritten atomic.Bool
	url := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case overwritten.Load():
			http.ServeContent(w, r, "", longAgo.Add(time.Hour), bytes.NewReader(now))
		case isProbe(r):
			http.ServeContent(w, r, "", longAgo, bytes.NewReader(old))
		default:
			overwritten.Store(true)
			http.ServeContent(w, r, "", longAgo, bytes.NewReader(slices.Concat(old[:500], now[500:])))
		}
	})
	must(t, f.get(Request{URL: url, Path: "f"}))
	f.want("f", now)
}

func TestALinkThatExpiresDuringTheLastReplyLosesNothing(t *testing.T) {
	f, content := newFixture(t, tree.Options{}), noise(1, 1000)
	for name, expired := range map[string]http.Handler{
		"404": http.NotFoundHandler(), "login": http.RedirectHandler(serve(t, loginPage)+"/login", http.StatusFound),
		"403": http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusForbidden) }),
	} {
		var sent atomic.Bool
		url := serve(t, func(w http.ResponseWriter, r *http.Request) {
			if sent.Load() {
				expired.ServeHTTP(w, r)
				return
			}
			sent.Store(!isProbe(r))
			http.ServeContent(w, r, "", longAgo, bytes.NewReader(content))
		})
		must(t, f.get(Request{URL: url, Path: name}))
		f.want(name, content)
	}
}

func TestAHotelsNetworkIsAnOutage(t *testing.T) {
	untrusted := httptest.NewUnstartedServer(http.HandlerFunc(loginPage))
	untrusted.Config.ErrorLog = log.New(io.Discard, "", 0)
	untrusted.StartTLS()
	defer untrusted.Close()
	f, file := newFixture(t, tree.Options{}), onefile.File{Content: noise(1, 2*mib)}
	for cause, portal := range map[string]string{"login": serve(t, loginPage), "cannot trust": untrusted.URL} {
		var inHotel atomic.Bool
		server := onefile.Start(t, heldFrom(file, mib))
		d := f.start(Request{Path: "f", URL: serve(t, func(w http.ResponseWriter, r *http.Request) {
			if inHotel.Load() {
				http.Redirect(w, r, portal+"/login", http.StatusFound)
			} else {
				server.ServeHTTP(w, r)
			}
		})})
		f.awaitDone(d, mib)
		inHotel.Store(true)
		server.Set(file)
		f.eventually("waiting", func() bool {
			return len(f.List()) == 0 || strings.Contains(fmt.Sprint(d.Status().Waiting), cause)
		})
		inHotel.Store(false)
		must(t, d.Wait(f.context()))
		f.want("f", file.Content)
	}
}
