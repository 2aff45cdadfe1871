package query

import (
	"bytes"
	"encoding/json"
	"strconv"
	"sync"
	"time"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/view"
)

// Report tells of one run of a query. It is the content of Q.report.json.
type Report struct {
	// Query is the query file's name.
	Query string `json:"query"`
	// Hit says that the result came from cached answers.
	Hit bool `json:"hit"`
	// CoveredBy is the first of Covers, the query files whose answers gave a hit.
	CoveredBy string   `json:"covered_by"`
	Covers    []string `json:"covered_by_all"`
	// Stale says that those had expired, and the source was unavailable.
	Stale bool `json:"stale"`
	// Kept says that the result can be made again from cached answers.
	Kept bool `json:"kept"`
	// Count is how many documents the result has.
	Count int64 `json:"count"`
	// ElapsedMS is the time of the run, in milliseconds.
	ElapsedMS float64 `json:"elapsed_ms"`
	// Evicted is what went to make room for the answer.
	Evicted Evicted `json:"evicted"`
	// Why is the reason for a miss, or for a stale hit.
	Why string `json:"why"`
	// Error is empty unless the query failed.
	Error string `json:"error"`
}

// Evicted is what had to go to make room for an answer.
type Evicted struct {
	// Queries are the names of query files.
	Queries []string `json:"queries"`
	// Documents counts those of their answers.
	Documents int64 `json:"documents"`
}

// MarshalJSON writes an empty list as one, and not as null.
func (r Report) MarshalJSON() ([]byte, error) {
	type plain Report
	r.Covers, r.Evicted.Queries = append([]string{}, r.Covers...), append([]string{}, r.Evicted.Queries...)
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	err := encoder.Encode(plain(r))
	return out.Bytes(), err
}

// lastRun is what is remembered of a query file's last run.
type lastRun struct {
	// Stamp is the query file's at that time.
	Stamp  string
	Report Report
	// Ended is in nanoseconds since 1970. It is 0 while a streamed result has not been read to its end.
	Ended int64
	// Result describes the result file, and Answers are those that it was made from.
	Result  view.Info
	Answers []string
}

func (r lastRun) reportFile(name string) view.File {
	content, _ := r.Report.MarshalJSON() // its types always encode
	return view.Bytes(view.Info{Name: name, Modified: time.Unix(0, r.Ended), Version: strconv.FormatInt(r.Ended, 10)}, content)
}

// maxUnstored bounds the runs that are remembered in memory while the store takes none.
const maxUnstored = 1024

// history holds each query file's last run.
type history struct {
	shelf  *inner.Shelf
	source string

	mu       sync.Mutex
	unstored map[string]lastRun
}

func (h *history) key(f queryFile) string { return h.source + "/" + f.path() }

// get finds no run from before the file was last saved.
func (h *history) get(f queryFile) (run lastRun, found bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if run, found = h.unstored[f.path()]; !found {
		_, content, err := h.shelf.Get(h.key(f))
		found = err == nil && bson.Unmarshal(content, &run) == nil
	}
	if !found || run.Stamp != f.stamp() {
		return lastRun{}, false
	}
	return run, true
}

func (h *history) put(f queryFile, run lastRun) {
	h.mu.Lock()
	defer h.mu.Unlock()
	run.Stamp = f.stamp()
	if delete(h.unstored, f.path()); h.shelf.Put(h.key(f), nil, encode(run)) == nil {
		return
	}
	if len(h.unstored) == maxUnstored {
		clear(h.unstored)
	}
	h.unstored[f.path()] = run
}

func (h *history) forget(f queryFile) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.unstored, f.path())
	return h.shelf.Delete(h.key(f))
}
