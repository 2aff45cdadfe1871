package fs

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cache/view"
)

var (
	// plainErrors explain themselves.
	plainErrors = []syscall.Errno{syscall.ENOENT, syscall.ENOTDIR, syscall.EISDIR, syscall.EINVAL, syscall.EPERM, syscall.ENAMETOOLONG, syscall.EINTR}
	// tellingErrors are worth more than EIO. Others, such as a socket's, would mislead.
	tellingErrors = []syscall.Errno{syscall.EACCES, syscall.ESTALE, syscall.ENOSPC, syscall.EROFS, syscall.EBUSY, syscall.EFBIG}
)

// viewStatus maps a source's error, and keeps its cause for status.
func (f *FS) viewStatus(p place, err error) fuse.Status {
	status := statusOf(err)
	if err == nil || slices.Contains(plainErrors, syscall.Errno(status)) {
		return status
	}
	f.tree.Mention(fmt.Errorf("%s: %w", p.path, err))
	if slices.Contains(tellingErrors, syscall.Errno(status)) {
		return status
	}
	return fuse.EIO
}

// home returns the store's folder for the user's own file of a name, or EPERM if there can be none.
func (p place) home(ctx context.Context, name string, create bool) (tree.Ino, error) {
	desk, takesFiles := p.source.(view.Desk)
	if !takesFiles || (name != "" && desk.Generated(name)) {
		return 0, syscall.EPERM
	}
	return desk.Home(ctx, p.inner, create)
}

func isHomeless(err error) bool {
	return errors.Is(err, syscall.EPERM) || errors.Is(err, syscall.ENOENT)
}

// storeFolder returns the store's folder that takes a change of a name in a node.
func (f *FS) storeFolder(node uint64, in *fuse.InHeader, interrupted <-chan struct{}, name string, create bool) (tree.Ino, fuse.Status) {
	if !isView(node) {
		return tree.Ino(node), fuse.OK
	}
	folder, ctx := f.views.get(node).place, callerOf(in, interrupted)
	home, err := folder.home(ctx, name, create)
	return home, f.viewStatus(folder, ctx.release(err))
}

// replyEntryIn is replyEntry for a name in a folder's node. Changes are announced to
// the kernel under the store's numbers, so in a generated folder it must keep no name.
func replyEntryIn(folder uint64, out *fuse.EntryOut, a tree.Attr, err error) fuse.Status {
	status := replyEntry(out, a, err)
	if isView(folder) {
		out.SetEntryTimeout(0)
	}
	return status
}

func (f *FS) lookupInView(in *fuse.InHeader, interrupted <-chan struct{}, name string, out *fuse.EntryOut) fuse.Status {
	if len(name) > tree.MaxName {
		return fuse.Status(syscall.ENAMETOOLONG)
	}
	folder, ctx := f.views.get(in.NodeId).place, callerOf(in, interrupted)
	p := f.placeIn(folder, name)
	if info, waits := f.reopens.peek(p.path, in.Pid); waits {
		return f.replyView(out, p, info)
	}
	var info view.Info
	home, err := folder.home(ctx, name, false)
	if err == nil {
		attr, err := f.tree.Lookup(home, name)
		return replyEntryIn(in.NodeId, out, attr, ctx.release(err))
	} else if isHomeless(err) {
		info, err = p.stat(ctx)
	}
	if err = ctx.release(err); err != nil {
		return f.viewStatus(p, err)
	}
	return f.replyView(out, p, info)
}

// removeGenerated reports false for a name that is not a desk's own.
func (f *FS) removeGenerated(in *fuse.InHeader, interrupted <-chan struct{}, name string) (_ fuse.Status, generated bool) {
	if !isView(in.NodeId) {
		return fuse.OK, false
	}
	folder := f.views.get(in.NodeId).place
	desk, isDesk := folder.source.(view.Desk)
	if !isDesk || !desk.Generated(name) {
		return fuse.OK, false
	}
	p, ctx := f.placeIn(folder, name), callerOf(in, interrupted)
	f.views.retire(p.path)
	return f.viewStatus(p, ctx.release(desk.Remove(ctx, p.inner))), true
}

// viewListing is a generated folder as it was when a pass over it began.
type viewListing struct {
	mu      sync.Mutex
	entries []tree.Entry
}

// openViewFolder tells a caller who did not ask for a folder that a doubtful one is missing.
func (f *FS) openViewFolder(in *fuse.OpenIn, interrupted <-chan struct{}, out *fuse.OpenOut) fuse.Status {
	if in.Flags&syscall.O_DIRECTORY == 0 {
		folder, ctx := f.views.get(in.NodeId).place, callerOf(&in.InHeader, interrupted)
		info, err := folder.stat(ctx)
		if err == nil && info.Doubtful {
			var file view.File
			if file, err = folder.source.Open(ctx, folder.inner); err == nil { // it has just become one
				viewFile{File: file}.release()
				err = syscall.ESTALE
			}
		}
		if err = ctx.release(err); err != nil {
			return f.viewStatus(folder, err)
		}
	}
	out.Fh = f.viewListings.add(&viewListing{})
	return fuse.OK
}

// listView gives no attributes: only a lookup binds a name to a version.
func (f *FS) listView(in *fuse.ReadIn, interrupted <-chan struct{}, take func(tree.Entry) bool) fuse.Status {
	listing := f.viewListings.get(in.Fh)
	listing.mu.Lock()
	defer listing.mu.Unlock()
	if in.Offset == 0 || listing.entries == nil {
		folder, ctx := f.views.get(in.NodeId).place, callerOf(&in.InHeader, interrupted)
		entries, err := f.viewEntries(ctx, folder)
		if err = ctx.release(err); err != nil {
			return f.viewStatus(folder, err)
		}
		listing.entries = entries
	}
	for i := in.Offset; i < uint64(len(listing.entries)); i++ {
		e := listing.entries[i]
		if e.Position = int64(i + 1); !take(e) {
			break
		}
	}
	return fuse.OK
}

func (f *FS) viewEntries(ctx context.Context, folder place) ([]tree.Entry, error) {
	generated, err := folder.list(ctx)
	if err != nil {
		return nil, err
	}
	parent := tree.Root
	if above := path.Dir(folder.path); above != "." {
		parent = viewIno(above)
	}
	entries := dots(viewIno(folder.path), parent)
	for _, info := range generated {
		entries = append(entries, viewEntry(folder.path, info))
	}
	home, err := folder.home(ctx, "", false)
	if isHomeless(err) {
		return entries, nil
	}
	for own, after, before := f.tree.List(home), int64(0), int64(-1); err == nil && after != before; {
		before = after
		err = own.Read(after, false, func(e tree.Entry) bool {
			entries, after = append(entries, e), e.Position
			return true
		})
	}
	return entries, err
}

func viewEntry(folder string, info view.Info) tree.Entry {
	e := tree.Entry{Name: info.Name, Ino: viewIno(path.Join(folder, info.Name)), Type: syscall.S_IFREG}
	if info.Folder {
		e.Type = syscall.S_IFDIR
	}
	return e
}
