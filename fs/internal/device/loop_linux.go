package device

import (
	"encoding/binary"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// From the kernel's fuse.h.
const (
	opForget      = 2
	opRead        = 15
	opRelease     = 18
	opReleaseDir  = 29
	opInterrupt   = 36
	opBatchForget = 42
)

const (
	// Room for the headers around the largest payload.
	headerRoom = 4096
	// A request or a reply of this size takes long enough to copy that another reader pays.
	large = 48 << 10
	// A request that takes longer gets a reader beside it.
	patience = time.Millisecond
	// More workers than this end when they have nothing to do.
	maxSpare = 8
)

// loop hands the turn to read from worker to worker. A worker gives it up while it answers.
type loop struct {
	fd       int
	protocol *fuse.ProtocolServer
	options  *fuse.MountOptions
	maySpin  bool

	turnTaken atomic.Bool
	spare     chan struct{}
	spares    atomic.Int32
	workers   sync.WaitGroup
	// answering holds the request that each worker is at.
	answering sync.Map
	ended     chan struct{}
	end       func()

	received   atomic.Uint64
	underWay   atomic.Int32
	heldBytes  atomic.Int64
	asleep     atomic.Bool
	woken      chan struct{}
	lastCaller atomic.Uint32
	// calmUntil is when looking for requests may be tried again, after it has cost others their core.
	calmUntil atomic.Int64
}

func serve(fd int, protocol *fuse.ProtocolServer, o *fuse.MountOptions) {
	l := &loop{
		fd: fd, protocol: protocol, options: o, maySpin: runtime.GOMAXPROCS(0) > 1,
		spare: make(chan struct{}), ended: make(chan struct{}), woken: make(chan struct{}, 1),
	}
	l.end = sync.OnceFunc(func() { close(l.ended) })
	l.recruit()
	l.watch()
	l.answering.Range(func(w, _ any) bool {
		l.interrupt(w.(*worker).request.Load())
		return true
	})
	l.workers.Wait()
}

// watch keeps a slow request from holding up the others, until the mount ends. It rests while the reader does.
func (l *loop) watch() {
	for seen := uint64(0); ; {
		var next <-chan time.Time
		woken := l.woken
		if !l.asleep.Load() {
			next, woken = time.After(patience), nil
		}
		select {
		case <-l.ended:
			return
		case <-woken:
		case <-next:
			if l.received.Load() == seen {
				l.recruit()
			}
		}
		seen = l.received.Load()
	}
}

// recruit gives the turn to another worker, unless one has it, or waiting requests hold too much memory.
func (l *loop) recruit() {
	if l.heldBytes.Load() > int64(l.options.MaxInflightRequestBytes) || !l.turnTaken.CompareAndSwap(false, true) {
		return
	}
	select {
	case l.spare <- struct{}{}:
	default:
		l.workers.Go(l.work)
	}
}

// interrupt tells the handler of a request that nobody waits for it any more.
func (l *loop) interrupt(request uint64) {
	message, _ := binary.Append(nil, binary.NativeEndian, fuse.InterruptIn{InHeader: fuse.InHeader{Opcode: opInterrupt}, Unique: request})
	l.protocol.HandleRequest([][]byte{message}, [][]byte{make([]byte, headerRoom)})
}

type worker struct {
	*loop
	in, out []byte
	request atomic.Uint64
	// expectsMore says that its last caller has just been let go, and may ask again at once.
	expectsMore bool
}

func (l *loop) work() {
	// Outside the heap, only the pages that were used take memory.
	size := l.options.MaxWrite + headerRoom
	memory, err := unix.Mmap(-1, 0, 2*size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		memory = make([]byte, 2*size)
	} else {
		defer func() { _ = unix.Munmap(memory) }() // it is a whole mapping
	}
	w := &worker{loop: l, in: memory[:size], out: memory[size:]}
	l.answering.Store(w, nil)
	defer l.answering.Delete(w)
	for length := w.receive(); length > 0; length = w.receive() {
		if w.answer(w.in[:length]); !w.awaitTurn() {
			return
		}
	}
	l.end()
}

func (w *worker) awaitTurn() bool {
	if w.turnTaken.CompareAndSwap(false, true) {
		return true
	}
	w.expectsMore = false
	defer w.spares.Add(-1)
	if w.spares.Add(1) > maxSpare {
		return false
	}
	select {
	case <-w.spare:
		return true
	case <-w.ended:
		return false
	}
}

func (w *worker) answer(request []byte) {
	header := (*fuse.InHeader)(unsafe.Pointer(&request[0]))
	w.request.Store(header.Unique)
	w.received.Add(1)
	w.underWay.Add(1)
	w.heldBytes.Add(int64(len(request)))
	w.turnTaken.Store(false)
	if w.leavesMoreToDo(header) {
		w.recruit()
	}
	length, _ := w.protocol.HandleRequest([][]byte{request}, [][]byte{w.out})
	if length > 0 {
		_, _ = unix.Write(w.fd, w.out[:length]) // it fails if the request was given up
	}
	w.heldBytes.Add(-int64(len(request)))
	w.expectsMore = w.underWay.Add(-1) == 0
}

// leavesMoreToDo says whether other requests are likely to come while this one is answered.
func (w *worker) leavesMoreToDo(header *fuse.InHeader) bool {
	switch header.Opcode {
	case opForget, opBatchForget, opRelease, opReleaseDir, opInterrupt: // these are quick, and name no caller
		return false
	case opRead: // read-ahead does not wait for its last request
		if (*fuse.ReadIn)(unsafe.Pointer(header)).Size >= large {
			return true
		}
	}
	return w.lastCaller.Swap(header.Pid) != header.Pid
}
