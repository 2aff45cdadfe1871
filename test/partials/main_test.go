package partials

import (
	"encoding/json"
	"testing"

	h "github.com/larderfs/larder/test/harness"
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
