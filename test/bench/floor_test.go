package bench

import (
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// floor is a filesystem that keeps names and sizes in memory, and no content. It costs what FUSE costs.
type floor struct {
	fuse.RawFileSystem
	mu    sync.Mutex
	nodes []*floorNode // by number
}

type floorNode struct {
	attr   fuse.Attr
	byName map[string]*floorNode
	// listed keeps removed names, so that offsets hold.
	listed []string
}

func newFloor() *floor {
	f := &floor{RawFileSystem: fuse.NewDefaultRawFileSystem(), nodes: []*floorNode{nil}}
	f.add(syscall.S_IFDIR | 0o755)
	return f
}

func (f *floor) add(mode uint32) *floorNode {
	n := &floorNode{attr: fuse.Attr{Ino: uint64(len(f.nodes)), Mode: mode, Nlink: 1, Blksize: 128 << 10}}
	f.nodes = append(f.nodes, n)
	return n
}

func (f *floor) with(node uint64, step func(*floorNode)) fuse.Status {
	f.mu.Lock()
	defer f.mu.Unlock()
	step(f.nodes[node])
	return fuse.OK
}

func (n *floorNode) reply(out *fuse.EntryOut) {
	if out.SetEntryTimeout(time.Hour); n != nil {
		out.NodeId, out.Attr = n.attr.Ino, n.attr
		out.SetAttrTimeout(time.Hour)
	}
}

func (f *floor) make(folder uint64, name string, mode uint32, out *fuse.EntryOut) fuse.Status {
	return f.with(folder, func(parent *floorNode) {
		if parent.byName == nil {
			parent.byName = map[string]*floorNode{}
		}
		parent.byName[name], parent.listed = f.add(mode), append(parent.listed, name)
		parent.byName[name].reply(out)
	})
}

func (f *floor) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return f.with(in.NodeId, func(n *floorNode) { n.byName[name].reply(out) })
}

func (f *floor) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.make(in.NodeId, name, in.Mode|syscall.S_IFDIR, out)
}

func (f *floor) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return f.make(in.NodeId, name, in.Mode|syscall.S_IFREG, &out.EntryOut)
}

func (f *floor) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return f.with(in.NodeId, func(n *floorNode) { delete(n.byName, name) })
}

func (f *floor) Rmdir(interrupted <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return f.Unlink(interrupted, in, name)
}

func (f *floor) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.SetTimeout(time.Hour)
	return f.with(in.NodeId, func(n *floorNode) { out.Attr = n.attr })
}

func (f *floor) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.SetTimeout(time.Hour)
	return f.with(in.NodeId, func(n *floorNode) {
		if size, given := in.GetSize(); given {
			n.attr.Size = size
		}
		out.Attr = n.attr
	})
}

func (f *floor) Open(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.OpenFlags = fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_NOFLUSH
	return fuse.OK
}

func (f *floor) Read(_ <-chan struct{}, in *fuse.ReadIn, dst []byte) (fuse.ReadResult, fuse.Status) {
	var size uint64
	f.with(in.NodeId, func(n *floorNode) { size = n.attr.Size })
	return fuse.ReadResultData(dst[:min(uint64(in.Size), size-min(size, in.Offset))]), fuse.OK
}

func (f *floor) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	return uint32(len(data)), f.with(in.NodeId, func(n *floorNode) {
		n.attr.Size = max(n.attr.Size, in.Offset+uint64(len(data)))
		n.attr.Blocks = (n.attr.Size + 511) / 512
	})
}

func (*floor) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.OK }
func (*floor) Fsync(<-chan struct{}, *fuse.FsyncIn) fuse.Status { return fuse.OK }

func (*floor) OpenDir(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status { return fuse.OK }

func (f *floor) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.with(in.NodeId, func(folder *floorNode) {
		for i := in.Offset; i < uint64(len(folder.listed)); i++ {
			n := folder.byName[folder.listed[i]]
			if n == nil {
				continue
			}
			entry := out.AddDirLookupEntry(fuse.DirEntry{Name: folder.listed[i], Ino: n.attr.Ino, Mode: n.attr.Mode, Off: i + 1})
			if entry == nil {
				return
			}
			n.reply(entry)
		}
	})
}
