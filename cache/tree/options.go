package tree

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"

	"github.com/larderfs/larder/cache/internal/header"
	"github.com/larderfs/larder/cache/internal/space"
	"github.com/larderfs/larder/crypto"
	"github.com/larderfs/larder/remote"
)

// Format is the version of the stored format.
const Format = header.Format

// Bounds and defaults of [Options], in bytes.
const (
	MinSize        = space.MinLimit
	DefaultMaxSize = 10 << 30
	MinMemory      = 8 << 20
	DefaultMemory  = 256 << 20
)

// DefaultPoll is the default of [Options.Poll].
const DefaultPoll = 5 * time.Second

// Options configures [Open]. Only Secret is needed.
type Options struct {
	// Secret is a passphrase or the content of a key file.
	Secret []byte
	// MaxSize bounds the room that the folder takes on disk.
	MaxSize int64
	// Memory bounds the memory tier and the write buffers together.
	Memory int64
	// Remote is a folder or an s3:// URL. The store remembers it.
	Remote string
	// UploadLimit is in bytes a second; 0 is none.
	UploadLimit int64
	// Poll is how often the remote is asked for other machines' changes. If negative, only [Tree.Exchange] and sending ask.
	Poll time.Duration
	// Host names this machine in conflict copies, and to [CollectOptions.Abandon]. The default is the system's host name.
	Host string
	// SingleWriter promises that no other cache writes to the remote, which then needs no create-only writes.
	SingleWriter bool
	// Evict deletes the least recently used files when a cache with no remote is full, instead of giving ENOSPC.
	Evict bool
	// ReadOnly refuses all changes, and sends nothing.
	ReadOnly bool
	// Salvage opens a damaged index or journal, read-only, for what can still be read.
	Salvage bool

	// Linger keeps an inode whose last name is removed until [Tree.Forget],
	// for callers that hold numbers without opening them, as a kernel does.
	Linger bool
	// OnEvict is told of each name that eviction removes, and with folder 0 of each
	// file whose local copy [Tree.Evict] drops. It must not block or call the tree.
	OnEvict func(folder Ino, name string, file Ino)
	// OnRequest is told of each request to the remote. It must not block.
	OnRequest func(remote.Request)
	// OnChange is told of what other machines change, to keep a cache above
	// the tree, such as a kernel's, up to date. It must not block or call the tree.
	OnChange func(Notice)
	// Behind asks for a pause in reading other machines' commits, while too many notices wait.
	Behind func() bool
	// Logger gets inode numbers and kinds of error, never names or content.
	Logger *slog.Logger

	cost crypto.Cost
	// clock lets tests set the time of changes.
	clock func() time.Time
	// wrapRemote lets tests come between the tree and its remote.
	wrapRemote func(remote.Store) remote.Store
}

// SideRoom is how much of a limit is left for the caller's own files in the
// cache folder, such as a log. Their names must start with [SidePrefix].
func SideRoom(maxSize int64) int64 { return space.NewPlan(maxSize).Log }

// SidePrefix starts the names of the caller's own files in the cache folder.
const SidePrefix = "larder."

func (o Options) withDefaults() (Options, error) {
	if o.MaxSize == 0 {
		o.MaxSize = DefaultMaxSize
	}
	if o.Memory == 0 {
		o.Memory = DefaultMemory
	}
	if o.clock == nil {
		o.clock = time.Now
	}
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	if o.cost == (crypto.Cost{}) {
		o.cost = crypto.DefaultCost()
	}
	if o.Remote != "" {
		var err error
		if o.Remote, err = remote.Canonical(o.Remote); err != nil {
			return o, err
		}
	}
	o.ReadOnly, o.Poll, o.Host = o.ReadOnly || o.Salvage, cmp.Or(o.Poll, DefaultPoll), hostName(o.Host)
	switch {
	case len(o.Secret) == 0:
		return o, errEmptySecret
	case o.MaxSize < MinSize:
		return o, fmt.Errorf("the size limit must be at least %s", humanize.IBytes(MinSize))
	case o.Memory < MinMemory:
		return o, fmt.Errorf("the memory limit must be at least %s", humanize.IBytes(MinMemory))
	}
	return o, nil
}

// hostName is fit for a file name. The system's is cut at its first dot.
func hostName(given string) string {
	const maxLength = 63
	if given == "" {
		given, _ = os.Hostname() // without one it is "unknown"
		given, _, _ = strings.Cut(given, ".")
	}
	name := strings.Map(func(r rune) rune {
		if r < utf8.RuneSelf && (unicode.IsLetter(r) || unicode.IsDigit(r) || r == '-') {
			return r
		}
		return '_'
	}, given)
	return cmp.Or(name[:min(len(name), maxLength)], "unknown")
}

var errEmptySecret = errors.New("the secret is empty")

func (o Options) openRemote(url string) (remote.Store, error) {
	store, err := remote.Open(url, remote.Options{UploadLimit: o.UploadLimit, SingleWriter: o.SingleWriter, OnRequest: o.OnRequest})
	if err == nil && o.wrapRemote != nil {
		store = o.wrapRemote(store)
	}
	return store, onRemote(err)
}

func (o Options) untouched(store remote.Store) bool { return o.Salvage || (o.ReadOnly && store == nil) }

// The last eighth of Memory is for changes that wait for a fold, and passing buffers.
func (o Options) tierMemory() int64  { return o.Memory * 5 / 16 }
func (o Options) writeMemory() int64 { return o.Memory / 4 }
func (o Options) fetchMemory() int64 { return min(o.Memory/8, 64<<20) }

func (o Options) parallelUploads(packSize int64) int {
	return int(min(max((o.Memory*3/16+packSize/2)/packSize, 1), 8))
}
