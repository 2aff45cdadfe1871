package fs

import (
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/larderfs/larder/cache/tree"
)

// notifier tells the kernel of evicted names and pages. It has a goroutine of its own:
// the kernel takes the folder's lock, which the request that evicted may hold.
type notifier struct {
	mu      sync.Mutex
	changed sync.Cond
	queue   []eviction
	// added and sent count evictions.
	added, sent uint64
	running     bool
}

type eviction struct {
	folder, file tree.Ino
	name         string
}

func newNotifier() *notifier {
	n := &notifier{}
	n.changed.L = &n.mu
	return n
}

func (n *notifier) add(folder tree.Ino, name string, file tree.Ino) {
	n.update(func() {
		if n.running { // before the mount, the kernel knows no names
			n.queue = append(n.queue, eviction{folder, file, name})
			n.added++
		}
	})
}

func (n *notifier) update(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
	n.changed.Broadcast()
}

// start sends notifications until done closes.
func (n *notifier) start(server *fuse.Server, done <-chan struct{}) {
	n.update(func() { n.running = true })
	go func() {
		<-done
		n.update(func() { n.running = false })
	}()
	go func() {
		for batch := n.next(); batch != nil; batch = n.next() {
			for _, e := range batch {
				// These fail only for what the kernel does not hold.
				if e.folder != 0 { // else only the local copy went
					server.EntryNotify(uint64(e.folder), e.name)
				}
				server.InodeNotify(uint64(e.file), 0, 0)
			}
			n.update(func() { n.sent += uint64(len(batch)) })
		}
	}()
}

func (n *notifier) next() (batch []eviction) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for n.running && len(n.queue) == 0 {
		n.changed.Wait()
	}
	batch, n.queue = n.queue, nil
	return batch
}

// wait returns once the kernel knows of all evictions so far.
func (n *notifier) wait() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for goal := n.added; n.running && n.sent < goal; {
		n.changed.Wait()
	}
}
