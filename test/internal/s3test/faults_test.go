package s3test_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larderfs/larder/internal/hint"
	"github.com/larderfs/larder/remote"
	"github.com/larderfs/larder/test/internal/s3test"
)

// answering makes a server give each request to a handler.
func answering(handler http.HandlerFunc) s3test.Faults {
	return s3test.Faults{Intercept: func(w http.ResponseWriter, r *http.Request, _ http.Handler) { handler(w, r) }}
}

// rawReply makes a server send exactly this, and hang up.
func rawReply(reply string) s3test.Faults {
	return answering(func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			defer conn.Close()
			_, _ = io.WriteString(conn, strings.ReplaceAll(reply, "\n", "\r\n"))
		}
	})
}

func TestNothingIsLostToFailuresAndLostReplies(t *testing.T) {
	_, store := start(t, s3test.Faults{FailShare: 0.3, LoseReplyShare: 0.2})
	var writers sync.WaitGroup
	for i := range 100 {
		writers.Go(func() {
			name := fmt.Sprintf("commits/%d", i)
			if err := store.Create(t.Context(), name, []byte(name)); err != nil && !errors.Is(err, remote.ErrExists) {
				t.Error(err)
			}
			if got, err := store.Get(t.Context(), name); string(got) != name {
				t.Errorf("Get %s = %q, %v", name, got, err)
			}
		})
	}
	writers.Wait()
}

func TestRetryAfterIsHonoured(t *testing.T) {
	server, store := start(t, s3test.Faults{FailShare: 1, RetryAfter: "1"})
	began := time.Now()
	if err := store.Put(hint.Once(t.Context()), "a", nil); err == nil {
		t.Fatal("Put succeeded")
	}
	server.SetFaults(s3test.Faults{})
	must(t, store.Put(t.Context(), "a", nil))
	if took, puts := time.Since(began), server.Requests()[http.MethodPut]; took < time.Second || puts != 2 {
		t.Errorf("%d PUTs in %v; want 2, a second apart", puts, took)
	}
}

func TestCreateIsRetriedAfterAConflict(t *testing.T) {
	var conflicted atomic.Bool
	server, store := start(t, s3test.Faults{Intercept: func(w http.ResponseWriter, r *http.Request, s3 http.Handler) {
		if conflicted.Swap(true) {
			s3.ServeHTTP(w, r)
		} else {
			s3test.WriteError(w, http.StatusConflict, "ConditionalRequestConflict", "")
		}
	}})
	if err := store.Create(t.Context(), "a", []byte("a")); err != nil || server.TotalRequests() != 2 {
		t.Errorf("Create: %v after %v", err, server.Requests())
	}
}

func TestMissingBucketIsNoPlace(t *testing.T) {
	server, _ := start(t, s3test.Faults{})
	ctx, store := t.Context(), open(t, "s3://missing?endpoint="+server.Endpoint())
	_, getErr := store.Get(ctx, "a")
	_, listErr := store.List(ctx, "", "")
	for _, err := range []error{getErr, listErr, store.Put(ctx, "a", nil), store.Delete(ctx, "a")} {
		if !errors.Is(err, remote.ErrNoPlace) || errors.Is(err, remote.ErrNotFound) {
			t.Errorf("%v; want ErrNoPlace", err)
		}
	}
}

func TestRefusedCredentialsAreNotEchoed(t *testing.T) {
	server, store := start(t, s3test.Faults{RefuseCredentials: true})
	_, err := store.Get(t.Context(), "a")
	if !errors.Is(err, remote.ErrDenied) || strings.Contains(err.Error(), s3test.AccessKey) || server.TotalRequests() != 1 {
		t.Errorf("Get: %v after %v", err, server.Requests())
	}
}

func TestMissingCredentialsSendNothingUntilMended(t *testing.T) {
	server, store := start(t, s3test.Faults{})
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	for _, store := range []remote.Store{store, open(t, server.URL("p")+"&profile=missing")} {
		if err := store.Put(t.Context(), "a", nil); !errors.Is(err, remote.ErrDenied) || server.TotalRequests() != 0 {
			t.Errorf("Put: %v after %v", err, server.Requests())
		}
	}
	s3test.Setenv(t)
	must(t, store.Put(t.Context(), "a", nil))
}

func TestBrokenRepliesAreErrorsAndNotAbsence(t *testing.T) {
	for name, reply := range map[string]string{
		"ends early":    "HTTP/1.1 200 OK\nETag: x\nContent-Length: 10\n\n01234",
		"chunks cut":    "HTTP/1.1 200 OK\nETag: x\nTransfer-Encoding: chunked\n\n5\n01234\n",
		"no length":     "HTTP/1.1 200 OK\nETag: x\n\n01234",
		"range cut":     "HTTP/1.1 206 OK\nETag: x\nContent-Range: bytes 2-9/10\nContent-Length: 8\n\n234",
		"short range":   "HTTP/1.1 206 OK\nETag: x\nContent-Range: bytes 2-4/10\nContent-Length: 3\n\n234",
		"another range": "HTTP/1.1 206 OK\nETag: x\nContent-Range: bytes 0-7/10\nContent-Length: 8\n\n01234567",
		"login page":    "HTTP/1.1 200 OK\nContent-Length: 13\n\n<html></html>",
		"proxy's 404":   "HTTP/1.1 404 Not Found\nContent-Length: 0\n\n",
	} {
		_, store := start(t, rawReply(reply))
		ctx := hint.Once(t.Context())
		_, getErr := store.Get(ctx, "a")
		_, readErr := store.ReadAt(ctx, "a", make([]byte, 8), 2)
		_, listErr := store.List(ctx, "a", "")
		for i, err := range []error{getErr, readErr, listErr} {
			if err == nil || errors.Is(err, remote.ErrNotFound) {
				t.Errorf("%s, call %d: %v", name, i, err)
			}
		}
	}
}

func TestARangesUnitMayHaveCapitals(t *testing.T) {
	_, store := start(t, rawReply("HTTP/1.1 206 OK\nETag: x\nContent-Range: Bytes 2-4/10\nContent-Length: 3\n\n234"))
	_, err := store.ReadAt(hint.Once(t.Context()), "a", make([]byte, 3), 2)
	must(t, err)
}

func TestAStoresOwnErrorCodeIsShown(t *testing.T) {
	_, store := start(t, s3test.Faults{Intercept: func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		s3test.WriteError(w, http.StatusInsufficientStorage, "XMinioStorageFull", "No room")
	}})
	if err := store.Put(hint.Once(t.Context()), "a", nil); err == nil || !strings.Contains(err.Error(), "507 XMinioStorageFull") {
		t.Errorf("got %v", err)
	}
}

func TestCallsEndOnAHungRemoteAndWorkOnceItIsBack(t *testing.T) {
	server, store := start(t, s3test.Faults{Hang: true})
	began := time.Now()
	var calls sync.WaitGroup
	for i := range 42 {
		calls.Go(func() {
			var err error
			if i < 40 {
				_, err = store.Get(t.Context(), "a")
			} else {
				err = store.Put(t.Context(), "a", make([]byte, 8<<20))
			}
			if err == nil || errors.Is(err, remote.ErrNotFound) || time.Since(began) > 12*time.Second {
				t.Errorf("call %d: %v after %v", i, err, time.Since(began))
			}
		})
	}
	calls.Wait()
	server.SetFaults(s3test.Faults{})
	must(t, store.Put(t.Context(), "b", nil))
}

func TestSlowLinkFinishesAPack(t *testing.T) {
	server, store := start(t, answering(func(w http.ResponseWriter, r *http.Request) {
		for err := error(nil); err == nil; time.Sleep(75 * time.Millisecond) {
			_, err = io.CopyN(io.Discard, r.Body, 64<<10)
		}
		w.Header().Set("ETag", "x")
	}))
	if err := store.Put(t.Context(), "packs/a", make([]byte, 8<<20)); err != nil || server.TotalRequests() != 1 {
		t.Errorf("Put: %v after %v", err, server.Requests())
	}
}

func TestUploadLimitCountsEachByteOnce(t *testing.T) {
	server, _ := start(t, s3test.Faults{})
	store, err := remote.Open(server.URL("p"), remote.Options{UploadLimit: 100_000})
	must(t, err)
	began := time.Now()
	must(t, store.Put(t.Context(), "a", make([]byte, 150_000)))
	if took := time.Since(began); took < 1400*time.Millisecond || took > 2900*time.Millisecond {
		t.Errorf("150 kB at 100 kB/s took %v", took)
	}
}
