package fs

import (
	"encoding/json"
	"path"

	"github.com/larderfs/larder/cache/tree"
)

const maxListedPartials, maxListedConflicts = 1000, 10_000

// Status is the content of .larder/status.json.
type Status struct {
	// CacheDir is the cache folder.
	CacheDir string `json:"cache_dir"`
	// ReadOnly says that the mount refuses all changes.
	ReadOnly bool `json:"read_only"`
	// UsedBytes is what the cache folder takes on disk, and MaxBytes its limit.
	UsedBytes int64 `json:"used_bytes"`
	MaxBytes  int64 `json:"max_bytes"`
	// AvailableBytes is about how much incompressible data fits without evicting.
	AvailableBytes int64 `json:"available_bytes"`
	// Remote is a URL or a folder, and empty if there is none.
	Remote string `json:"remote"`
	// SentBytes counts from the mount on.
	SentBytes int64 `json:"sent_bytes"`
	// PinnedBytes is the clean data that pins keep local.
	PinnedBytes int64 `json:"pinned_bytes"`
	// UnsentBytes is about what the remote lacks, and 0 only if it lacks nothing.
	UnsentBytes int64 `json:"unsent_bytes"`
	// Online is true unless there is a remote that cannot be reached, or sending has stopped.
	Online bool `json:"online"`
	// SendingStopped says that being offline will not pass by itself.
	SendingStopped bool `json:"sending_stopped"`
	// Inodes counts files, folders and all else.
	Inodes int64 `json:"inodes"`
	// Evictions is as in [tree.Status].
	Evictions int64 `json:"evictions"`
	// LastError is empty if there was none.
	LastError string `json:"last_error"`
	// Tiers counts hits and misses.
	Tiers Tiers `json:"tiers"`
	// Partials lists up to 1,000 unfinished files.
	Partials []Partial `json:"partials"`
	// Conflicts are the paths of conflict copies, relative to the mount. Damaged are those of files
	// that were edited in part on a machine that was offline while gc deleted the rest.
	Conflicts []string `json:"conflicts"`
	Damaged   []string `json:"damaged"`
	// Downloads lists those under way.
	Downloads []Download `json:"downloads"`
}

// Tiers counts the frames that each tier had and had not, since the mount.
type Tiers struct {
	// Memory is asked first, then Disk, then Remote.
	Memory Tier `json:"memory"`
	Disk   Tier `json:"disk"`
	Remote Tier `json:"remote"`
}

// Tier is one tier's counters.
type Tier struct {
	// Hits counts the frames that it had.
	Hits int64 `json:"hits"`
	// Misses counts those that it had not.
	Misses int64 `json:"misses"`
}

// Partial is an unfinished file.
type Partial struct {
	// Path is relative to the mount.
	Path string `json:"path"`
	// DoneBytes hold data.
	DoneBytes int64 `json:"done_bytes"`
	// TotalBytes is the file's size.
	TotalBytes int64 `json:"total_bytes"`
}

// Status reports on the store.
func (f *FS) Status() Status {
	partials, _ := f.tree.Partials(maxListedPartials) // a failure becomes the last error
	conflicts, damaged, _ := f.tree.Flagged(maxListedConflicts)
	s := f.tree.Status()
	status := Status{
		CacheDir: f.cacheDir, ReadOnly: f.readOnly, UsedBytes: s.Used, MaxBytes: s.MaxSize, AvailableBytes: s.Available,
		Remote: s.RemoteURL, UnsentBytes: s.Unsent, SentBytes: s.Sent, PinnedBytes: s.Pinned,
		Online: s.Offline == nil, SendingStopped: s.Stopped, Inodes: s.Inodes, Evictions: s.Evictions,
		Tiers:    Tiers{Memory: Tier(s.Memory), Disk: Tier(s.Disk), Remote: Tier(s.Remote)},
		Partials: make([]Partial, len(partials)), Conflicts: append([]string{}, conflicts...), Damaged: append([]string{}, damaged...),
	}
	status.Downloads = f.listDownloads()
	if s.LastError != nil {
		status.LastError = s.LastError.Error()
	}
	for i, p := range partials {
		status.Partials[i] = Partial{path.Join(tree.PartialName, p.Path), p.Written, p.Size}
	}
	return status
}

func (f *FS) renderStatus() ([]byte, error) {
	content, err := json.MarshalIndent(f.Status(), "", "  ")
	return append(content, '\n'), err
}
