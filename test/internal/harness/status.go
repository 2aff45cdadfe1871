package harness

import "encoding/json"

// Status is status.json. It is declared anew here, so that a renamed key fails a test.
type Status struct {
	CacheDir       string   `json:"cache_dir"`
	UsedBytes      int64    `json:"used_bytes"`
	MaxBytes       int64    `json:"max_bytes"`
	AvailableBytes int64    `json:"available_bytes"`
	UnsentBytes    int64    `json:"unsent_bytes"`
	PinnedBytes    int64    `json:"pinned_bytes"`
	Online         bool     `json:"online"`
	Evictions      int64    `json:"evictions"`
	LastError      string   `json:"last_error"`
	Conflicts      []string `json:"conflicts"`
	Damaged        []string `json:"damaged"`
	Tiers          struct {
		Memory, Disk, Remote struct{ Hits, Misses int64 }
	} `json:"tiers"`
}

// Status reads .larder/status.json.
func (m *Mount) Status() (status Status) {
	m.T.Helper()
	Check(m.T, json.Unmarshal(Read(m.T, m.Path(".larder/status.json")), &status))
	return status
}
