package pages

import (
	"errors"
	"testing"
	"time"

	"github.com/larderfs/larder/cache/tree"
)

func TestARetryThatFailsBesideAWorkingFetchLeavesTheSourceUp(t *testing.T) {
	store, err := tree.Open(t.TempDir(), tree.Options{Secret: []byte("secret")})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	c := Defaults()
	c.Source, c.Retry = "http://127.0.0.1/never-asked", time.Hour
	s, err := Open(store, "cards", c)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	s.mu.Lock()
	defer s.mu.Unlock()
	retried, working := &job{running: true, attempts: 1}, &job{running: true}
	s.all = []*job{retried, working}
	if s.failed(retried, errors.New("500")); s.down {
		t.Error("one page's failure holds up the others")
	}
	if s.failed(working, errors.New("500")); !s.down {
		t.Error("both have failed, and the source counts as up")
	}
}
