package test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
)

var colour = regexp.MustCompile(`\x1b\[[0-9;]*m`)

func TestLongWorkShowsInANarrowTerminal(t *testing.T) {
	h.NeedTools(t, "script")
	answer, finish := make(chan struct{}), make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Length", fmt.Sprint(2*h.MiB))
		for _, gate := range []chan struct{}{answer, finish} {
			select {
			case <-gate:
				_, _ = w.Write(make([]byte, h.MiB)) // the download tells
				w.(http.Flusher).Flush()
			case <-r.Context().Done():
			}
		}
	}))
	t.Cleanup(server.Close)
	m := h.Start(t)
	m.Env = []string{"TERM=xterm"}
	wait := m.Background(m.Command("script", "-qefc", "stty cols 34 rows 10; larder get "+server.URL+" mnt/f", "screen"))
	await := func(pattern string) {
		h.Eventually(t, func() error {
			if screen, _ := os.ReadFile(m.Home + "/screen"); !regexp.MustCompile(pattern).Match(screen) {
				return fmt.Errorf("the screen shows %q", screen)
			}
			return nil
		})
	}
	await(`working +\d+s`)
	close(answer)
	await(`downloading \[=+>-+\] +50%`)
	close(finish)
	h.Equal(t, "colour", colour.FindString(wait().Want(t, 0, "Downloaded").Output), "")
}
