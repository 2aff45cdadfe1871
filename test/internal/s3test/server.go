// Package s3test runs an S3 server in the test's process, on loopback, with
// faults that can be switched while it serves.
package s3test

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
)

// The server's one bucket, and the credentials that [Env] holds.
const (
	Bucket    = "larder"
	AccessKey = "S3TESTACCESSKEY"
	SecretKey = "s3test-secret-key"
)

// Server is an S3 that keeps its objects in memory. It is safe for concurrent use.
type Server struct {
	objects *s3mem.Backend
	s3      http.Handler
	http    *httptest.Server

	downloaded atomic.Int64

	mu       sync.Mutex
	faults   Faults
	switched chan struct{} // closed when the faults change
	requests map[string]int
}

// Start returns a server with an empty [Bucket] and no faults. It stops when the test ends.
func Start(t testing.TB) *Server {
	t.Helper()
	objects := s3mem.New()
	if err := objects.CreateBucket(Bucket); err != nil {
		t.Fatal(err)
	}
	return listen(t, objects, gofakes3.New(objects).Server())
}

// Link returns another way to the same bucket, with faults and counts of its own.
func (s *Server) Link(t testing.TB) *Server { return listen(t, s.objects, s.s3) }

func listen(t testing.TB, objects *s3mem.Backend, s3 http.Handler) *Server {
	s := &Server{objects: objects, s3: s3, switched: make(chan struct{}), requests: map[string]int{}}
	s.http = httptest.NewServer(http.HandlerFunc(s.serve))
	t.Cleanup(func() {
		s.SetFaults(Faults{Down: true})
		s.http.Close()
	})
	return s
}

// Endpoint returns the server's HTTP address.
func (s *Server) Endpoint() string { return s.http.URL }

// URL returns the URL of the remote under a prefix of [Bucket].
func (s *Server) URL(prefix string) string {
	return "s3://" + Bucket + "/" + prefix + "?endpoint=" + s.Endpoint()
}

// Env returns the variables, as KEY=VALUE, that give a daemon fixed
// credentials and keep it from the user's AWS files and the metadata service.
func Env() []string {
	return []string{
		"AWS_ACCESS_KEY_ID=" + AccessKey,
		"AWS_SECRET_ACCESS_KEY=" + SecretKey,
		"AWS_SESSION_TOKEN=",
		"AWS_PROFILE=",
		"AWS_DEFAULT_PROFILE=",
		"AWS_CONFIG_FILE=" + os.DevNull,
		"AWS_SHARED_CREDENTIALS_FILE=" + os.DevNull,
		"AWS_WEB_IDENTITY_TOKEN_FILE=",
		"AWS_CONTAINER_CREDENTIALS_FULL_URI=",
		"AWS_CONTAINER_CREDENTIALS_RELATIVE_URI=",
		"AWS_EC2_METADATA_DISABLED=true",
	}
}

// Setenv applies [Env] to this process until the test ends. The test cannot be parallel.
func Setenv(t testing.TB) {
	for _, variable := range Env() {
		key, value, _ := strings.Cut(variable, "=")
		t.Setenv(key, value)
	}
}

// SetFaults replaces the faults. Requests that hang meet the new ones.
func (s *Server) SetFaults(f Faults) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.faults = f
	close(s.switched)
	s.switched = make(chan struct{})
}

// Requests returns how many requests have arrived, failed ones too, by HTTP method. A listing is a GET.
func (s *Server) Requests() map[string]int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.requests)
}

// TotalRequests returns the sum of [Server.Requests].
func (s *Server) TotalRequests() int {
	total := 0
	for _, count := range s.Requests() {
		total += count
	}
	return total
}

// ResetRequests sets the counts to zero.
func (s *Server) ResetRequests() {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.requests)
	s.downloaded.Store(0)
}

// Downloaded returns the bytes of all replies' bodies since [Server.ResetRequests].
func (s *Server) Downloaded() int64 { return s.downloaded.Load() }

type countingWriter struct {
	http.ResponseWriter
	bytes *atomic.Int64
}

func (w countingWriter) Write(data []byte) (int, error) {
	w.bytes.Add(int64(len(data)))
	return w.ResponseWriter.Write(data)
}

func (w countingWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// Objects returns the content of [Bucket] by key, whatever the faults. It counts as no request.
func (s *Server) Objects(t testing.TB) map[string][]byte {
	t.Helper()
	list, err := s.objects.ListBucket(Bucket, nil, gofakes3.ListBucketPage{})
	if err != nil {
		t.Fatal(err)
	}
	found := map[string][]byte{}
	for _, entry := range list.Contents {
		object, err := s.objects.GetObject(Bucket, entry.Key, nil)
		if err == nil {
			found[entry.Key], err = io.ReadAll(object.Contents)
			err = errors.Join(err, object.Contents.Close())
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return found
}

// Plant stores an object, as some other program would have.
func (s *Server) Plant(t testing.TB, key, content string) {
	t.Helper()
	if _, err := s.objects.PutObject(Bucket, key, map[string]string{}, strings.NewReader(content), int64(len(content)), nil); err != nil {
		t.Fatal(err)
	}
}

func (s *Server) count(method string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.requests[method]++
}

func (s *Server) currentFaults() (Faults, <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.faults, s.switched
}
