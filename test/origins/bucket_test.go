package origins

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

func writePage(w http.ResponseWriter, next string, keys ...string) {
	page := fmt.Sprintf("<EncodingType>url</EncodingType><IsTruncated>%t</IsTruncated><NextContinuationToken>%s</NextContinuationToken>", next != "", next)
	for _, key := range keys {
		page += fmt.Sprintf("<Contents><Key>data/%s</Key><Size>1</Size><ETag>e</ETag></Contents>", key)
	}
	_, _ = fmt.Fprintf(w, "<ListBucketResult>%s</ListBucketResult>", page) // the client may be gone
}

func TestAListingIsWholeOrAnError(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	pages := func(last string) {
		server.SetFaults(s3test.Faults{Intercept: func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
			switch r.URL.Query().Get("continuation-token") {
			case "":
				writePage(w, "empty", "a+b", "a%2Bb")
			case "empty":
				writePage(w, "last")
			default:
				writePage(w, last, "bell%07", "nul%00")
			}
		}})
	}
	m := mountRelease(t, server.URL("data"), "0s")
	pages("empty")
	_, err := os.ReadDir(at(m, ""))
	h.WantError(t, "a listing that loops", err, syscall.EIO)
	pages("")
	wantNames(m, "", "a b", "a+b", "bell\a")
	pages("empty")
	wantNames(m, "", "a b", "a+b", "bell\a")
}

func TestAPublicBucketNeedsNoCredentialsAndNoListing(t *testing.T) {
	t.Parallel()
	// To one who may not list, AWS denies a missing key, and MinIO admits that it is missing.
	for missing, want := range map[int]syscall.Errno{http.StatusForbidden: syscall.EACCES, http.StatusNotFound: syscall.ENOENT} {
		server := s3test.Start(t)
		server.Plant(t, "data/dir/f.txt", "public")
		server.SetFaults(s3test.Faults{Intercept: func(w http.ResponseWriter, r *http.Request, s3 http.Handler) {
			switch {
			case r.Header.Get("Authorization") != "" || r.URL.Query().Has("list-type"):
				s3test.WriteError(w, http.StatusForbidden, "AccessDenied", "Access denied")
			case !strings.HasSuffix(r.URL.Path, "/f.txt"):
				w.WriteHeader(missing)
			default:
				s3.ServeHTTP(w, r)
			}
		}})
		m := newMount(t, server.URL("data"), "1h")
		m.Env = append(m.Env, "AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY=")
		m.Start()
		h.WantContent(t, at(m, "dir/f.txt"), []byte("public"))
		wantReadError(m, "dir/g.txt", want)
		wantReadError(m, "dir/notes", want)
		_, err := os.ReadDir(at(m, ""))
		h.WantError(t, "listing", err, syscall.EACCES)
	}
}

func TestAMissingBucketIsNoEmptyOne(t *testing.T) {
	t.Parallel()
	m := mountRelease(t, "s3://missing?endpoint="+s3test.Start(t).Endpoint(), "1h")
	wantReadError(m, "f.txt", syscall.EIO)
	if cause := m.Status().LastError; !strings.Contains(cause, "bucket does not exist") {
		t.Errorf("the last error is %q", cause)
	}
}
