package tiering

import (
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

func requestTo(method, folder string) func(*http.Request) bool {
	return func(r *http.Request) bool { return r.Method == method && strings.Contains(r.URL.Path, "/"+folder+"/") }
}

var (
	isPackUpload = requestTo(http.MethodPut, "packs")
	isCommit     = requestTo(http.MethodPut, "commits")
)

// A gate stops the daemon at a chosen request, so that a test need not race it there.
type gate struct {
	reached chan struct{}
	// open lets the held requests and all later ones through.
	open func()
	// drop ends the held requests unserved, and lets later ones through.
	drop func()
}

// holdRequests holds the matching requests, after letting some of them pass.
func holdRequests(server *s3test.Server, matches func(*http.Request) bool, pass int64) gate {
	reached, opened, dropped := make(chan struct{}), make(chan struct{}), make(chan struct{})
	var seen atomic.Int64
	reach := sync.OnceFunc(func() { close(reached) })
	server.SetFaults(s3test.Faults{Intercept: func(w http.ResponseWriter, r *http.Request, s3 http.Handler) {
		if matches(r) && seen.Add(1) > pass {
			reach()
			select {
			case <-opened:
			case <-dropped:
				panic(http.ErrAbortHandler)
			case <-time.After(h.Patience): // the test has failed, and the server must stop
			}
		}
		s3.ServeHTTP(w, r)
	}})
	return gate{reached, func() { close(opened) }, func() { server.SetFaults(healthy); close(dropped) }}
}

func (g gate) await(t testing.TB) {
	t.Helper()
	select {
	case <-g.reached:
	case <-time.After(h.Patience):
		t.Fatal("the request never came")
	}
}
