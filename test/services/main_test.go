package services

import (
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

func TestMain(m *testing.M) { h.Main(m) }

func newOnS3(t *testing.T, flags ...string) (*h.Mount, *s3test.Server) {
	t.Helper()
	server := s3test.Start(t) // first, so that it outlives the mount
	m := h.New(t, append([]string{"--remote", server.URL("store")}, flags...)...)
	m.Env = s3test.Env()
	return m, server
}

func TestLogKeepsWithinTheCachesLimit(t *testing.T) {
	const limit = 8 * h.MiB
	m := h.New(t, "--max-size", "8MiB")
	m.Binary = h.ReleaseBinary(t)
	m.Start()
	m.Unmount()
	m.Shell("yes 'a line from long ago' | head -c 9M | tee mnt.cache/larder.log.1 > mnt.cache/larder.log")
	m.Start()
	if used, _ := h.DiskUse(m.CacheDir); used > limit {
		t.Errorf("the cache folder takes %d bytes", used)
	}
	h.Result{Output: string(h.Read(t, m.CacheDir+"/larder.log"))}.Want(t, 0, "msg=mounted")
}
