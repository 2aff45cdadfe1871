package fs

import (
	"slices"
	"sync"
	"time"

	"github.com/larderfs/larder/cache/view"
)

// The second open comes at once, unless its caller was killed.
const reopenPatience = 30 * time.Second

// reopens holds files between the two halves of an open. The zero value is ready.
type reopens struct {
	mu      sync.Mutex
	waiting []*reopen
}

type reopen struct {
	path string
	// thread is 0 for all callers in other PID namespaces, who may thus get each other's files.
	thread uint32
	file   view.File
	expiry *time.Timer
}

func (r *reopens) put(path string, thread uint32, file view.File) {
	r.mu.Lock()
	defer r.mu.Unlock()
	waiting := &reopen{path: path, thread: thread, file: file}
	waiting.expiry = time.AfterFunc(reopenPatience, func() {
		if file := r.remove(func(w *reopen) bool { return w == waiting }); file != nil {
			viewFile{File: file}.release()
		}
	})
	r.waiting = append(r.waiting, waiting)
}

func reopenOf(path string, thread uint32) func(*reopen) bool {
	return func(w *reopen) bool { return w.thread == thread && w.path == path }
}

func (r *reopens) peek(path string, thread uint32) (info view.Info, waits bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i := slices.IndexFunc(r.waiting, reopenOf(path, thread)); i >= 0 {
		return r.waiting[i].file.Info(), true
	}
	return info, false
}

// take returns nil if no file waits.
func (r *reopens) take(path string, thread uint32) view.File { return r.remove(reopenOf(path, thread)) }

func (r *reopens) remove(wanted func(*reopen) bool) view.File {
	r.mu.Lock()
	defer r.mu.Unlock()
	i := slices.IndexFunc(r.waiting, wanted)
	if i < 0 {
		return nil
	}
	found := r.waiting[i]
	found.expiry.Stop()
	r.waiting = slices.Delete(r.waiting, i, i+1)
	return found.file
}

func (r *reopens) clear() {
	anyOne := func(*reopen) bool { return true }
	for file := r.remove(anyOne); file != nil; file = r.remove(anyOne) {
		viewFile{File: file}.release()
	}
}
