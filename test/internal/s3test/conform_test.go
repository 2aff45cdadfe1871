package s3test_test

import (
	"context"
	"crypto/rand"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/larderfs/larder/internal/remotetest"
	"github.com/larderfs/larder/remote"
	"github.com/larderfs/larder/test/internal/s3test"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, url string) remote.Store {
	t.Helper()
	store, err := remote.Open(url, remote.Options{})
	must(t, err)
	return store
}

func start(t *testing.T, faults s3test.Faults) (*s3test.Server, remote.Store) {
	t.Helper()
	s3test.Setenv(t)
	server := s3test.Start(t)
	server.SetFaults(faults)
	return server, open(t, server.URL("some/prefix"))
}

func conformWith(t *testing.T, faults s3test.Faults) {
	remotetest.Conform(t, func(t *testing.T) remote.Store {
		_, store := start(t, faults)
		return store
	})
}

// TestConforms uses the remote named in LARDER_TEST_S3, if any, with the user's
// own credentials. It works under new prefixes there, and empties them afterwards.
func TestConforms(t *testing.T) {
	named := os.Getenv("LARDER_TEST_S3")
	if named == "" {
		conformWith(t, s3test.Faults{})
		return
	}
	canonical, err := remote.Canonical(named)
	must(t, err)
	base, err := url.Parse(canonical)
	must(t, err)
	remotetest.Conform(t, func(t *testing.T) remote.Store {
		store := open(t, base.JoinPath("conform-"+rand.Text()).String())
		t.Cleanup(func() { empty(t, store, "") })
		return store
	})
}

func empty(t *testing.T, store remote.Store, folder string) {
	ctx := context.WithoutCancel(t.Context())
	objects, err := store.List(ctx, folder, "")
	must(t, err)
	for _, object := range objects {
		if subfolder, ok := strings.CutSuffix(object.Name, "/"); ok {
			empty(t, store, subfolder)
		} else {
			must(t, store.Delete(ctx, object.Name))
		}
	}
}

func TestConformsWhenRequestsFail(t *testing.T) { conformWith(t, s3test.Faults{FailShare: 0.3}) }

func TestConformsWhenChecksumsAreRejected(t *testing.T) {
	conformWith(t, s3test.Faults{RejectChecksums: true})
}

func TestConformsWhenRangeIsIgnored(t *testing.T) {
	conformWith(t, s3test.Faults{Intercept: func(w http.ResponseWriter, r *http.Request, s3 http.Handler) {
		r.Header.Del("Range")
		s3.ServeHTTP(w, r)
	}})
}
