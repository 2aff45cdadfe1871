package fs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/larderfs/larder/cache/tree"
)

func (f *rawFS) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.Fh = f.listings.add(f.tree.List(tree.Ino(in.NodeId)))
	return fuse.OK
}

func (f *rawFS) ReleaseDir(in *fuse.ReleaseIn) { f.listings.remove(in.Fh) }

func (f *rawFS) FsyncDir(<-chan struct{}, *fuse.FsyncIn) fuse.Status {
	return statusOf(f.tree.SyncNames())
}

func (f *rawFS) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.list(in, false, func(e tree.Entry) bool { return out.AddDirEntry(dirEntry(e)) })
}

func (f *rawFS) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.list(in, true, func(e tree.Entry) bool {
		entry := out.AddDirLookupEntry(dirEntry(e))
		if entry != nil && e.Attr.Ino != 0 {
			replyEntry(entry, e.Attr, nil)
		}
		return entry != nil
	})
}

func dirEntry(e tree.Entry) fuse.DirEntry {
	return fuse.DirEntry{Name: e.Name, Ino: uint64(e.Ino), Mode: e.Type, Off: uint64(e.Position)}
}

func (f *rawFS) list(in *fuse.ReadIn, withAttrs bool, take func(tree.Entry) bool) fuse.Status {
	after := int64(in.Offset)
	if after < tree.FirstPosition {
		own, err := f.ownEntries(tree.Ino(in.NodeId))
		if err != nil {
			return statusOf(err)
		}
		for i, e := range own {
			if e.Position = int64(i + 1); e.Position > after && !take(e) {
				return fuse.OK
			}
		}
	}
	if anyVirtual(in.NodeId) {
		return fuse.OK
	}
	return statusOf(f.listings.get(in.Fh).Read(after, withAttrs, func(e tree.Entry) bool { return e.Ino == tree.Queries || take(e) }))
}

// ownEntries returns those of a folder's entries that the store does not hold.
func (f *rawFS) ownEntries(folder tree.Ino) (entries []tree.Entry, err error) {
	parent := tree.Root
	if !anyVirtual(uint64(folder)) {
		if parent, err = f.tree.Parent(folder); err != nil {
			return nil, err
		}
	}
	entries = []tree.Entry{{Name: ".", Ino: folder, Type: syscall.S_IFDIR}, {Name: "..", Ino: parent, Type: syscall.S_IFDIR}}
	for _, v := range virtualsIn(folder) {
		entries = append(entries, tree.Entry{Name: v.name, Ino: v.ino, Type: v.mode & syscall.S_IFMT})
	}
	return entries, nil
}
