package services

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

// samples maps each series, with its labels, to its value.
type samples map[string]float64

func scrape(t *testing.T, address string) samples {
	t.Helper()
	client := http.Client{Timeout: h.Patience, Transport: &http.Transport{DisableKeepAlives: true}}
	reply, err := client.Get("http://" + address + "/metrics")
	h.Check(t, err)
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	h.Check(t, err)
	found := samples{}
	for line := range strings.Lines(string(body)) {
		if series, value, _ := strings.Cut(strings.TrimSpace(line), " "); strings.HasPrefix(series, "larder_") {
			found[strings.TrimPrefix(series, "larder_")], err = strconv.ParseFloat(value, 64)
			h.Check(t, err)
		}
	}
	return found
}

func (s samples) sum(prefix string) (total float64) {
	for series, value := range s {
		if strings.HasPrefix(series, prefix) {
			total += value
		}
	}
	return total
}

func TestMetricsCountOperationsAndRequests(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	h.Check(t, err)
	address := listener.Addr().String()
	h.Check(t, listener.Close())
	m, server := newOnS3(t, "--metrics", address)
	m.ExpectLog("offline")
	m.Start()
	for i := range 3 {
		h.Check(t, os.MkdirAll(m.Path(fmt.Sprint("private-name/", i)), 0o755))
	}
	h.WantError(t, "rmdir", unix.Rmdir(m.Path("private-name")), unix.ENOTEMPTY)
	m.Sync()

	var refusals atomic.Int32
	release := make(chan struct{})
	server.SetFaults(s3test.Faults{Intercept: func(w http.ResponseWriter, r *http.Request, s3 http.Handler) {
		if r.Method == http.MethodPut && refusals.Add(1) <= 2 {
			<-release
			s3test.WriteError(w, http.StatusServiceUnavailable, "SlowDown", "Try again")
			return
		}
		s3.ServeHTTP(w, r)
	}})
	h.Check(t, m.Put("file", h.MiB))
	waiting := scrape(t, address)["unsent_bytes"]
	close(release)
	m.Larder("evict", m.Path("file")).Want(t, 0)
	m.WantPut(h.MiB, "file")
	m.Sync()

	got := scrape(t, address)
	h.Equal(t, "mkdirs", got[`operation_duration_seconds_count{operation="mkdir"}`], 4)
	h.Equal(t, "mkdirs in the last bucket", got[`operation_duration_seconds_bucket{operation="mkdir",le="+Inf"}`], 4)
	h.Equal(t, "failed rmdirs", got[`operation_errors_total{errno="ENOTEMPTY",operation="rmdir"}`], 1)
	h.Equal(t, "failed requests", got.sum("remote_request_errors_total"), 2)
	h.Equal(t, "unsent bytes after sync", got["unsent_bytes"], 0)
	h.Equal(t, "the file showed as unsent before", waiting >= h.MiB/2, true)
	for _, series := range []string{
		`operation_duration_seconds_sum{operation="write"}`, `operation_duration_seconds_sum{operation="read"}`,
		`remote_request_duration_seconds_count{kind="put"}`, `remote_request_duration_seconds_sum{kind="read"}`,
		`tier_hits_total{tier="remote"}`, "online",
	} {
		h.Equal(t, series+" is above 0", got[series] > 0, true)
	}
	h.Equal(t, "a name shows", strings.Contains(fmt.Sprint(got), "private-name"), false)
}
