package control

import (
	"fmt"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/larderfs/larder/cache/download"
	"github.com/larderfs/larder/cache/query"
	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/fs"
)

// Op is what a command asks for.
type Op string

// The requests.
const (
	Status       Op = "status"
	Sync         Op = "sync"
	Unmount      Op = "unmount"
	Get          Op = "get"
	Pin          Op = "pin"
	Unpin        Op = "unpin"
	Warm         Op = "warm"
	Evict        Op = "evict"
	Check        Op = "fsck"
	Collect      Op = "gc"
	ChangeSecret Op = "passwd"
	RunQuery     Op = "query"
)

// Request is an Op with its arguments.
type Request struct {
	Op          Op
	Ino         tree.Ino      `json:",omitempty"` // Pin, Unpin, Warm, Evict
	Generated   []byte        `json:",omitempty"` // the same, for a generated file: its path from the mount's root
	NoWait      bool          `json:",omitempty"` // Unmount, Get
	Download    *Download     `json:",omitempty"` // Get
	RemoteData  bool          `json:",omitempty"` // Check
	AllPartials bool          `json:",omitempty"` // Check
	Abandon     string        `json:",omitempty"` // Collect: a host
	Grace       time.Duration `json:",omitempty"` // Collect
	Secret      []byte        `json:",omitempty"` // ChangeSecret
	Query       *Query        `json:",omitempty"` // RunQuery
}

// Query is one to run on queries/Source/Collection.
type Query struct {
	Source, Collection, Name []byte
	// Saved says that it is a file in that folder. Otherwise it is Text.
	Saved bool
	Text  []byte
}

// Download is a [download.Request] in bytes, since a JSON string holds only UTF-8.
type Download struct {
	URL, Path []byte
	Headers   map[string][]byte
	SHA256    string
	User      download.User
}

// Reply is a daemon's answer, unless it holds Progress: then more follow.
type Reply struct {
	Progress *Progress  `json:",omitempty"`
	Error    string     `json:",omitempty"`
	Status   *fs.Status `json:",omitempty"`
	// Backlog is what Sync, Unmount or Evict left unsent, or nil.
	Backlog *Backlog         `json:",omitempty"`
	Kept    tree.Kept        `json:",omitzero"`
	Checked tree.CheckReport `json:",omitzero"`
	// Lost stands for Checked.Lost: a JSON string cannot hold every file name.
	Lost [][]byte `json:",omitempty"`
	// Recovered are other machines' files that Check copied into partial/, and NotRecovered counts the rest.
	Recovered    [][]byte           `json:",omitempty"`
	NotRecovered int                `json:",omitempty"`
	Collected    tree.CollectReport `json:",omitzero"`
	Report       *query.Report      `json:",omitempty"`
}

// Progress is how far a job is, in bytes.
type Progress struct {
	// Total is negative if it is not known.
	Done, Total int64
	// Offline says that the job waits for the remote.
	Offline bool `json:",omitempty"`
	// Waiting is whatever else holds it up.
	Waiting string `json:",omitempty"`
}

// Backlog is data that the remote lacks. As an error, it means that all else was done.
type Backlog struct {
	Bytes int64
	// Why it was not sent; empty if there was only no time.
	Why string
}

func (b *Backlog) Error() string {
	text := fmt.Sprintf("%s is still unsent", humanize.IBytes(uint64(b.Bytes)))
	if b.Why != "" {
		text += " (" + b.Why + ")"
	}
	return text
}
