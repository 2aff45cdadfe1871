package partials

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
)

func TestMain(m *testing.M) { h.Main(m) }

// startRelease mounts without the race detector, for tests of much data or many starts.
func startRelease(t testing.TB, flags ...string) *h.Mount {
	t.Helper()
	m := h.New(t, flags...)
	m.Binary = h.ReleaseBinary(t)
	m.Start()
	return m
}

type progress struct {
	Path  string `json:"path"`
	Done  int    `json:"done_bytes"`
	Total int    `json:"total_bytes"`
}

type status struct {
	Partials  []progress `json:"partials"`
	Downloads []struct {
		progress
		URL     string `json:"url"`
		Waiting string `json:"waiting"`
	} `json:"downloads"`
}

func statusOf(m *h.Mount) (s status) {
	m.T.Helper()
	h.Check(m.T, json.Unmarshal(h.Read(m.T, m.Path(".larder/status.json")), &s))
	return s
}

func await(m *h.Mount, what string, holds func(status) bool) {
	m.T.Helper()
	h.Eventually(m.T, func() error {
		if s := statusOf(m); !holds(s) {
			return fmt.Errorf("never %s: %+v", what, s)
		}
		return nil
	})
}

// awaitWritten waits until some partial file holds this many bytes.
func awaitWritten(m *h.Mount, bytes int) {
	m.T.Helper()
	await(m, fmt.Sprint(bytes, " bytes written"), func(s status) bool {
		for _, p := range s.Partials {
			if p.Done >= bytes {
				return true
			}
		}
		return false
	})
}

func wantAbsent(m *h.Mount, names ...string) {
	m.T.Helper()
	for _, name := range names {
		_, err := os.Lstat(m.Path(name))
		h.WantError(m.T, name, err, fs.ErrNotExist)
	}
}
