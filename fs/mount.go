// Package fs shows a store as a FUSE filesystem.
//
// Call [Open], then [FS.Show] for each source, [FS.Mount], and after the unmount [FS.Close].
//
// It speaks go-fuse's raw protocol, with the store's inode numbers as node
// IDs, so it keeps nothing in memory for a file that is not open. Generated
// files, from the sources that [FS.Show] adds, have nodes of their own.
package fs

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"os"
	"runtime/debug"
	"strings"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/larderfs/larder/cache/download"
	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/fs/internal/device"
	"github.com/larderfs/larder/internal/fusermount"
)

const maxRequest = 1 << 20

// FS is an open store, ready to be mounted once.
type FS struct {
	tree     *tree.Tree
	cacheDir string
	readOnly bool
	log      *slog.Logger
	started  time.Time
	server   *fuse.Server
	evicted  *notifier

	downloads *download.Manager

	files    handles[*tree.File]
	listings handles[*tree.Listing]
	// refusedWriters are the handles whose next Flush waits for the kernel to drop a refused write.
	refusedWriters sync.Map

	menus        map[string]*menu
	views        viewNodes
	viewFiles    handles[viewFile]
	viewListings handles[*viewListing]
	reopens      reopens
}

// Open opens the store in cacheDir. It sets o.Linger, o.OnEvict, o.OnChange and o.Behind itself.
func Open(cacheDir string, o tree.Options) (*FS, error) {
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	f := &FS{
		cacheDir: cacheDir, readOnly: o.ReadOnly || o.Salvage, log: o.Logger, started: time.Now(), evicted: newNotifier(),
	}
	f.menus = f.newMenus()
	o.Linger, o.OnEvict, o.OnChange, o.Behind = true, f.evicted.add, f.evicted.addChange, f.evicted.behind
	var err error
	if f.tree, err = tree.Open(cacheDir, o); err != nil {
		return nil, err
	}
	// Without its root, mounting would fail with a bare EIO.
	if _, err := f.tree.Stat(tree.Root); err != nil {
		return nil, errors.Join(err, f.tree.Close())
	}
	f.downloads = download.New(f.tree, download.Options{OnChange: f.announceDownload})
	return f, nil
}

// MountOptions configures [FS.Mount].
type MountOptions struct {
	// AllowOther lets other users in, as far as modes allow.
	AllowOther bool
	// OnOperation is told of each request that a program waited for. It must not block. Without it, nothing is timed.
	OnOperation func(Operation)
}

// Mount returns once the mount is usable. The channel closes when it has been
// unmounted. The mount's source, as the system lists it, is the cache folder.
// This process must not use the mount itself, or it can deadlock.
func (f *FS) Mount(dir string, o MountOptions) (unmounted <-chan struct{}, err error) {
	ended, err := device.Start(dir, observed(&rawFS{fuse.NewDefaultRawFileSystem(), f}, o.OnOperation), f.mountOptions(o.AllowOther))
	if err != nil {
		return nil, fmt.Errorf("mounting %s: %s", dir, strings.TrimSpace(err.Error()))
	}
	if !f.readOnly {
		f.downloads.Resume()
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		<-ended
		f.downloads.Close()
		// The kernel drops the Releases and Forgets that it had not yet sent, and deleted files wait for those.
		f.files.each((*tree.File).Release)
		f.viewFiles.each(viewFile.release)
		f.reopens.clear()
		f.tree.ForgetAll()
	}()
	f.evicted.start(f.server, done)
	widenReadAhead(dir)
	return done, nil
}

func (f *FS) mountOptions(allowOther bool) *fuse.MountOptions {
	var options []string
	// Checking modes costs a request for the folder's attributes after each change in it, and root passes any check.
	if allowOther || os.Geteuid() != 0 {
		options = append(options, "default_permissions")
	}
	if f.readOnly {
		options = append(options, "ro")
	}
	return &fuse.MountOptions{
		Name: fusermount.Subtype, FsName: f.cacheDir, Options: options, AllowOther: allowOther,
		DirectMountFlags: mountFlags(f.readOnly),
		// Wide, so that requests which wait for the remote leave room for those that do not.
		MaxWrite: maxRequest, MaxBackground: 1024, MaxInflightRequestBytes: 96 * maxRequest,
		DisableSplice: true, EnableSymlinkCaching: true,
		// The kernel is told of every change that it has not made itself, so its pages stay right.
		ExplicitDataCacheControl: true,
		ExtraCapabilities:        hostCapabilities,
		Logger:                   log.New(libraryLog{f.log}, "", 0),
		PanicHandler:             f.crash,
	}
}

// crash ends the process: going on with unknown state could damage the store, and a crash cannot.
func (f *FS) crash(cause any) fuse.Status {
	f.log.Error("internal error", "stack", string(debug.Stack()))
	panic(cause)
}

// libraryLog keeps go-fuse's text, which can hold names, out of the log.
type libraryLog struct{ log *slog.Logger }

func (l libraryLog) Write(p []byte) (int, error) {
	l.log.Debug("a FUSE request was not understood or not answered")
	return len(p), nil
}

// Sync makes all that the kernel has handed over durable, and gives the room of deleted data back.
func (f *FS) Sync() error {
	if err := f.tree.Sync(); err != nil {
		return err
	}
	_ = f.tree.Reclaim() // everything is durable without it, and status shows a failure
	f.evicted.wait()
	return nil
}

// Exchange is [tree.Tree.Exchange], and returns once the kernel shows what was read.
func (f *FS) Exchange(ctx context.Context) error {
	defer f.evicted.wait()
	return f.tree.Exchange(ctx)
}

// RecoverPartials is [tree.Tree.RecoverPartials], and takes up the downloads among them. It returns once the kernel shows them.
func (f *FS) RecoverPartials(ctx context.Context, all bool) (recovered []string, left int, err error) {
	defer f.evicted.wait()
	if recovered, left, err = f.tree.RecoverPartials(ctx, all); len(recovered) > 0 {
		f.downloads.Resume()
	}
	return recovered, left, err
}

// Evict is [tree.Tree.Evict], and returns once the kernel has dropped its pages too.
func (f *FS) Evict(ctx context.Context, top tree.Ino) (tree.Kept, error) {
	defer f.evicted.wait()
	return f.tree.Evict(ctx, top)
}

// Tree is the store, for work that changes nothing that the kernel holds, such as sending and pinning.
func (f *FS) Tree() *tree.Tree { return f.tree }

// Close makes everything durable and closes the sources and the store. Whatever is still mounted fails from then on.
func (f *FS) Close() (err error) {
	f.downloads.Close()
	for _, m := range f.menus {
		for _, source := range m.sources {
			err = errors.Join(err, source.Close())
		}
	}
	return errors.Join(err, f.tree.Close())
}

// rawFS carries the FUSE handlers, which are no part of the package's API.
type rawFS struct {
	fuse.RawFileSystem // answers ENOSYS to whatever is not implemented here
	*FS
}

func (f *rawFS) Init(server *fuse.Server) { f.server = server }
