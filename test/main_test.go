package test

import (
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
)

func TestMain(m *testing.M) { h.Main(m) }

// startRelease mounts without the race detector, which multiplies time and memory.
func startRelease(t testing.TB, flags ...string) *h.Mount {
	t.Helper()
	m := h.New(t, flags...)
	m.Binary = h.ReleaseBinary(t)
	m.Start()
	return m
}
