package cache

import (
	"errors"
	"io"
	"io/fs"
	"path"
	"syscall"
	"time"

	"github.com/larderfs/larder/cache/tree"
)

// FS shows the objects as files. It is also an [fs.StatFS] and an [fs.ReadLinkFS].
func (s *Store) FS() fs.FS { return storeFS{s} }

type storeFS struct{ store *Store }

func (f storeFS) Open(name string) (fs.File, error) {
	reader, err := f.store.Open(name)
	if err == nil {
		return reader, nil
	}
	if !errors.Is(err, syscall.EISDIR) {
		return nil, err
	}
	attr, err := f.store.resolve(tree.Root, name, true)
	if err != nil {
		return nil, failed("open", name, err)
	}
	return &folder{name: name, info: fileInfo{path.Base(name), attr}, listing: f.store.tree.List(attr.Ino)}, nil
}

func (f storeFS) Stat(name string) (fs.FileInfo, error)  { return f.stat(name, true) }
func (f storeFS) Lstat(name string) (fs.FileInfo, error) { return f.stat(name, false) }

func (f storeFS) stat(name string, follow bool) (fs.FileInfo, error) {
	attr, err := f.store.resolve(tree.Root, name, follow)
	if err != nil {
		return nil, failed("stat", name, err)
	}
	return fileInfo{path.Base(name), attr}, nil
}

func (f storeFS) ReadLink(name string) (target string, err error) {
	attr, err := f.store.resolve(tree.Root, name, false)
	if err == nil {
		target, err = f.store.tree.Readlink(attr.Ino)
	}
	return target, failed("readlink", name, err)
}

type folder struct {
	name     string
	info     fileInfo
	listing  *tree.Listing
	position int64
}

func (d *folder) Stat() (fs.FileInfo, error) { return d.info, nil }
func (d *folder) Read([]byte) (int, error)   { return 0, failed("read", d.name, syscall.EISDIR) }
func (d *folder) Close() error               { return nil }

func (d *folder) ReadDir(limit int) (entries []fs.DirEntry, err error) {
	const step = 1024 // so that a long listing does not hold up writers
	for before := int64(-1); d.position != before && (limit <= 0 || len(entries) < limit); {
		before = d.position
		taken, unreadable := 0, false
		err := d.listing.Read(d.position, true, func(e tree.Entry) bool {
			if taken++; taken > step || (limit > 0 && len(entries) == limit) {
				return false
			}
			unreadable = unreadable || e.Attr.Ino == 0
			if d.position = e.Position; e.Ino >= tree.FirstIno && e.Attr.Ino != 0 {
				entries = append(entries, fs.FileInfoToDirEntry(fileInfo{e.Name, e.Attr}))
			}
			return true
		})
		if err == nil && unreadable {
			err = ErrDamaged
		}
		if err != nil {
			return entries, failed("readdir", d.name, err)
		}
	}
	if limit > 0 && len(entries) == 0 {
		return nil, io.EOF
	}
	return entries, nil
}

type fileInfo struct {
	name string
	attr tree.Attr
}

var modeTypes = map[uint32]fs.FileMode{
	syscall.S_IFDIR: fs.ModeDir, syscall.S_IFLNK: fs.ModeSymlink, syscall.S_IFIFO: fs.ModeNamedPipe,
	syscall.S_IFSOCK: fs.ModeSocket, syscall.S_IFBLK: fs.ModeDevice, syscall.S_IFCHR: fs.ModeDevice | fs.ModeCharDevice,
}

func (i fileInfo) Name() string       { return i.name }
func (i fileInfo) Size() int64        { return i.attr.Size }
func (i fileInfo) ModTime() time.Time { return i.attr.Mtime }
func (i fileInfo) IsDir() bool        { return i.Mode().IsDir() }
func (i fileInfo) Sys() any           { return nil }

func (i fileInfo) Mode() fs.FileMode {
	return modeTypes[i.attr.Mode&syscall.S_IFMT] | fs.FileMode(i.attr.Mode).Perm()
}
