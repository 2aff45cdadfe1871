package fs

import (
	"maps"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/larderfs/larder/cache/tree"
)

const (
	// With this many notices waiting, the tree pauses in reading commits.
	maxQueuedNotices = 1 << 14
	// An open that began before a notice arrives well within this time after it.
	recentFor = 5 * time.Second
)

// notifier tells the kernel of what it has not done itself: evictions, and other machines' changes. It has
// a goroutine of its own: the kernel takes the folder's lock, which the request that evicted may hold.
type notifier struct {
	mu      sync.Mutex
	changed sync.Cond
	server  *fuse.Server
	queue   []tree.Notice
	// added and sent count notices.
	added, sent uint64
	running     bool
	// recent holds the last notice of each file whose content has just changed in place.
	recent map[tree.Ino]recentNotice
	pruned time.Time
}

type recentNotice struct {
	tree.Notice
	number uint64
	added  time.Time
}

func newNotifier() *notifier {
	n := &notifier{recent: map[tree.Ino]recentNotice{}}
	n.changed.L = &n.mu
	return n
}

// add is told of an eviction. With folder 0 only the local copy went.
func (n *notifier) add(folder tree.Ino, name string, file tree.Ino) {
	n.enqueue(tree.Notice{Folder: folder, Name: name, Ino: file, Dropped: func() {}}, true)
}

// addChange is told of what another machine has changed.
func (n *notifier) addChange(notice tree.Notice) { n.enqueue(notice, false) }

func (n *notifier) enqueue(notice tree.Notice, evicted bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.running { // before the mount, the kernel knows nothing
		if notice.Dropped != nil {
			notice.Dropped()
		}
		return
	}
	n.queue = append(n.queue, notice)
	if n.added++; notice.Dropped != nil && !evicted {
		n.recent[notice.Ino] = recentNotice{notice, n.added, time.Now()}
	}
	n.changed.Broadcast()
}

func (n *notifier) behind() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.running && n.added-n.sent > maxQueuedNotices
}

func (n *notifier) update(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
	n.changed.Broadcast()
}

// start sends notifications until done closes.
func (n *notifier) start(server *fuse.Server, done <-chan struct{}) {
	n.update(func() { n.server, n.running = server, true })
	go func() {
		<-done
		n.update(func() { n.running = false })
	}()
	go func() {
		for batch := n.next(); batch != nil; batch = n.next() {
			for _, notice := range batch {
				n.send(notice)
			}
			n.update(func() {
				if n.sent += uint64(len(batch)); time.Since(n.pruned) > recentFor {
					n.pruned = time.Now()
					maps.DeleteFunc(n.recent, func(_ tree.Ino, r recentNotice) bool { return r.number <= n.sent && time.Since(r.added) > recentFor })
				}
			})
		}
	}()
}

// send ignores failures, which come only for what the kernel does not hold.
func (n *notifier) send(notice tree.Notice) {
	const attributesOnly = -1
	if notice.Folder != 0 {
		n.server.EntryNotify(uint64(notice.Folder), notice.Name)
	}
	if notice.Dropped != nil {
		n.server.InodeNotify(uint64(notice.Ino), 0, 0)
		notice.Dropped()
	}
	if notice.Ino != 0 {
		n.server.InodeNotify(uint64(notice.Ino), attributesOnly, 0)
	}
}

// opened is told of each open, and keeps the kernel from mixing a file's old pages with new ones.
// It returns false, once, for a writer that may have the old size, and so would append at the wrong place.
func (n *notifier) opened(ino tree.Ino, writes bool) bool {
	n.mu.Lock()
	r, recent := n.recent[ino]
	waits := recent && r.number > n.sent
	n.mu.Unlock()
	if waits {
		n.send(r.Notice)
	}
	if recent && writes {
		n.update(func() { delete(n.recent, ino) })
	}
	return !recent || !writes
}

func (n *notifier) next() (batch []tree.Notice) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for n.running && len(n.queue) == 0 {
		n.changed.Wait()
	}
	batch, n.queue = n.queue, nil
	return batch
}

// wait returns once the kernel knows of all changes so far.
func (n *notifier) wait() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for goal := n.added; n.running && n.sent < goal; {
		n.changed.Wait()
	}
}
