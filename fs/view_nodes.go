package fs

import (
	"cmp"
	"crypto/sha256"
	"hash/fnv"
	"math"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cache/view"
)

// The store counts its inodes from 1, and never gets this far.
const firstViewNumber = 1 << 62

// IsGenerated says whether an inode number, as stat shows it, belongs to something that the store does not hold.
func IsGenerated(ino tree.Ino) bool { return isView(uint64(ino)) }

func isView(node uint64) bool { return node >= firstViewNumber }

// viewIno stays the same across versions and mounts.
func viewIno(path string) tree.Ino {
	hash := fnv.New64a()
	hash.Write([]byte(path))
	return tree.Ino(firstViewNumber | hash.Sum64()&math.MaxInt64)
}

// viewNode is a generated folder, or one version of a generated file. All handles on
// a node share its size and its pages in the kernel, so a new version is a new node.
type viewNode struct {
	place
	id      uint64
	folder  bool
	size    int64
	version string

	modified atomic.Pointer[time.Time]
	sha256   atomic.Pointer[[sha256.Size]byte]
	lookups  uint64 // under viewNodes.mu
}

func (n *viewNode) shows(info view.Info) bool {
	return n.folder == info.Folder && (n.folder || (n.size == info.Size && n.version == info.Version))
}

// viewNodes holds the nodes that the kernel knows. The zero value is ready.
type viewNodes struct {
	mu     sync.Mutex
	count  uint64
	byID   map[uint64]*viewNode
	newest map[string]*viewNode
}

// lookedUp returns the node for what was found at a place, and counts the kernel's reference.
func (v *viewNodes) lookedUp(p place, info view.Info) *viewNode {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.byID == nil {
		v.byID, v.newest = map[uint64]*viewNode{}, map[string]*viewNode{}
	}
	n := v.newest[p.path]
	if n == nil || !n.shows(info) {
		n = &viewNode{place: p, id: firstViewNumber + v.count, folder: info.Folder, size: info.Size, version: info.Version}
		v.count++
		v.byID[n.id], v.newest[p.path] = n, n
	}
	n.lookups++
	n.modified.Store(&info.Modified)
	return n
}

func (v *viewNodes) get(id uint64) *viewNode {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.byID[id]
}

func (v *viewNodes) forget(id, lookups uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	n := v.byID[id]
	if n == nil {
		return
	}
	if n.lookups -= min(lookups, n.lookups); n.lookups == 0 {
		if delete(v.byID, id); v.newest[n.path] == n {
			delete(v.newest, n.path)
		}
	}
}

// retire makes the next lookup of a path start a node, of which the kernel holds no pages.
func (v *viewNodes) retire(path string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	delete(v.newest, path)
}

func (f *FS) viewAttr(n *viewNode) tree.Attr {
	modified := cmp.Or(*n.modified.Load(), f.started)
	a := tree.Attr{
		Ino: viewIno(n.path), Mode: syscall.S_IFREG | 0o444, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()),
		Links: 1, Size: n.size, Atime: modified, Mtime: modified, Ctime: modified,
	}
	if n.folder { // one link tells find that subfolders are not counted
		a.Mode, a.Size = syscall.S_IFDIR|0o555, blockSize
		if _, takesFiles := n.source.(view.Desk); takesFiles {
			a.Mode |= 0o200
		}
	} else if n.path == ownFolder+"/"+statusName { // it names files, whatever the modes of their folders
		a.Mode &^= 0o044
	}
	a.Allocated = a.Size
	return a
}

// folderCacheFor spares a lookup of each folder on the way to each of many files.
const folderCacheFor = 100 * time.Millisecond

// replyView lets the kernel keep for long only the names that never change.
func (f *FS) replyView(out *fuse.EntryOut, p place, info view.Info) fuse.Status {
	n := f.views.lookedUp(p, info)
	replyEntry(out, f.viewAttr(n), nil)
	out.NodeId = n.id
	switch {
	case p.inner == "":
	case info.Folder && !info.Doubtful:
		out.SetEntryTimeout(folderCacheFor)
	default:
		out.SetEntryTimeout(0)
	}
	return fuse.OK
}
