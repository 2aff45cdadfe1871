package fs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cache/view"
)

func (f *rawFS) OpenDir(interrupted <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if isView(in.NodeId) {
		return f.openViewFolder(in, interrupted, out)
	}
	out.Fh = f.listings.add(f.tree.List(tree.Ino(in.NodeId)))
	return fuse.OK
}

func (f *rawFS) ReleaseDir(in *fuse.ReleaseIn) {
	if isView(in.NodeId) {
		f.viewListings.remove(in.Fh)
	} else {
		f.listings.remove(in.Fh)
	}
}

func (f *rawFS) FsyncDir(<-chan struct{}, *fuse.FsyncIn) fuse.Status {
	return statusOf(f.tree.SyncNames())
}

func (f *rawFS) ReadDir(interrupted <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.list(in, interrupted, false, func(e tree.Entry) bool { return out.AddDirEntry(dirEntry(e)) })
}

func (f *rawFS) ReadDirPlus(interrupted <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.list(in, interrupted, true, func(e tree.Entry) bool {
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

func (f *rawFS) list(in *fuse.ReadIn, interrupted <-chan struct{}, withAttrs bool, take func(tree.Entry) bool) fuse.Status {
	if isView(in.NodeId) {
		return f.listView(in, interrupted, take)
	}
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
	return statusOf(f.listings.get(in.Fh).Read(after, withAttrs, func(e tree.Entry) bool {
		return e.Ino == tree.Queries || take(e) // a generated folder stands in front of it
	}))
}

// ownEntries returns those of a folder's entries that the store does not hold.
func (f *rawFS) ownEntries(folder tree.Ino) ([]tree.Entry, error) {
	parent, err := f.tree.Parent(folder)
	entries := dots(folder, parent)
	if folder == tree.Root {
		for _, name := range reservedFolders {
			entries = append(entries, viewEntry("", view.Info{Name: name, Folder: true}))
		}
	}
	return entries, err
}

func dots(folder, parent tree.Ino) []tree.Entry {
	return []tree.Entry{{Name: ".", Ino: folder, Type: syscall.S_IFDIR}, {Name: "..", Ino: parent, Type: syscall.S_IFDIR}}
}
