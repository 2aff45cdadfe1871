package fs

import (
	"os"
	"slices"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/tree"
)

// virtual is a read-only file or folder that the store does not hold.
type virtual struct {
	ino, parent tree.Ino
	name        string
	mode        uint32
	text        string
}

const (
	queriesIno = tree.Queries + iota
	originsIno
	pagesIno
	larderIno
	statusIno
	originsReadmeIno
	pagesReadmeIno
	queriesReadmeIno
)

const (
	folderMode = syscall.S_IFDIR | 0o555
	fileMode   = syscall.S_IFREG | 0o444
)

var virtuals = []*virtual{
	{queriesIno, tree.Root, "queries", folderMode, ""},
	{originsIno, tree.Root, "origins", folderMode, ""},
	{pagesIno, tree.Root, "pages", folderMode, ""},
	{larderIno, tree.Root, ".larder", folderMode, ""},
	// It names partial files, whatever the modes of their folders.
	{statusIno, larderIno, "status.json", syscall.S_IFREG | 0o400, ""},
	{originsReadmeIno, originsIno, "README", fileMode, readme(
		"origins/ is for existing buckets, folders and web servers, shown read-only through the cache.",
		"--origin photos=s3://BUCKET/PREFIX")},
	{pagesReadmeIno, pagesIno, "README", fileMode, readme(
		"pages/ is for paged data, shown as one JSON file a page.",
		"--pages tickets=https://api.example.com/tickets")},
	{queriesReadmeIno, queriesIno, "README", fileMode, readme(
		"queries/ is for MongoDB queries saved as files, with their cached answers beside them.",
		"--queries shop=mongodb://HOST/DB")},
}

func readme(purpose, flag string) string {
	return purpose + "\n\nEach source is a folder here, named when mounting:\n\n    larder mount DIR " + flag +
		"\n\nThis version of Larder only reserves the folder: it does not take that flag yet.\n"
}

// virtualAt returns nil for a node of the store.
func virtualAt(node uint64) *virtual {
	if i := node - uint64(queriesIno); i < uint64(len(virtuals)) {
		return virtuals[i]
	}
	return nil
}

// IsGenerated says whether an inode number, as stat shows it, belongs to something that the store does not hold.
func IsGenerated(ino tree.Ino) bool { return virtualAt(uint64(ino)) != nil }

func anyVirtual(nodes ...uint64) bool {
	return slices.ContainsFunc(nodes, func(node uint64) bool { return virtualAt(node) != nil })
}

func virtualsIn(folder tree.Ino) (children []*virtual) {
	for _, v := range virtuals {
		if v.parent == folder {
			children = append(children, v)
		}
	}
	return children
}

func (f *FS) virtualAttr(v *virtual) tree.Attr {
	a := tree.Attr{
		Ino: v.ino, Mode: v.mode, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()), Links: 1,
		Size: int64(len(v.text)), Atime: f.started, Mtime: f.started, Ctime: f.started,
	}
	if v.mode == folderMode {
		a.Links, a.Size = 2, blockSize
	} else if v.ino == statusIno {
		a.Size = f.status.size.Load()
	}
	a.Allocated = a.Size
	return a
}

func (f *rawFS) openVirtual(v *virtual, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if !isReadOnly(in.Flags) {
		return fuse.EPERM
	}
	content := []byte(v.text)
	out.OpenFlags = fuse.FOPEN_NOFLUSH
	if v.ino == statusIno {
		var err error
		if content, err = f.status.render(f.Status()); err != nil {
			return statusOf(err)
		}
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO // each reader gets the snapshot of its own open
	}
	out.Fh = f.snapshots.add(content)
	return fuse.OK
}

func seekVirtual(content []byte, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	if out.Offset = uint64(len(content)); in.Offset >= out.Offset {
		return fuse.Status(syscall.ENXIO)
	}
	if in.Whence == unix.SEEK_DATA {
		out.Offset = in.Offset
	}
	return fuse.OK
}
