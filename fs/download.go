package fs

import (
	"context"
	"syscall"

	"github.com/larderfs/larder/cache/download"
	"github.com/larderfs/larder/cache/tree"
)

// Download is a download in [Status].
type Download struct {
	// Path is where it goes, relative to the mount.
	Path string `json:"path"`
	// URL has no credentials and no query.
	URL string `json:"url"`
	// DoneBytes have arrived.
	DoneBytes int64 `json:"done_bytes"`
	// TotalBytes is -1 while the server has not told it.
	TotalBytes int64 `json:"total_bytes"`
	// Waiting is what holds it up, or empty.
	Waiting string `json:"waiting"`
}

// Download is [download.Manager.Start]. Downloads stop with the mount, and go on at the next.
func (f *FS) Download(ctx context.Context, r download.Request) (*download.Download, error) {
	if f.readOnly {
		return nil, syscall.EROFS
	}
	return f.downloads.Start(ctx, r)
}

func (f *FS) listDownloads() []Download {
	list := []Download{}
	for _, s := range f.downloads.List() {
		d := Download{Path: s.Path, URL: s.URL, DoneBytes: s.Done, TotalBytes: s.Size}
		if s.Waiting != nil {
			d.Waiting = s.Waiting.Error()
		}
		list = append(list, d)
	}
	return list
}

// announceDownload leaves pages alone: dropping them would wait for readers, who may be waiting for the download.
func (f *FS) announceDownload(folder tree.Ino, name string, file tree.Ino) {
	const attributesOnly = -1
	if f.server == nil { // before the mount, the kernel knows nothing
		return
	}
	// These fail only for what the kernel does not hold.
	if folder != 0 {
		f.server.EntryNotify(uint64(folder), name)
		f.server.InodeNotify(uint64(folder), attributesOnly, 0)
	}
	if file != 0 {
		f.server.InodeNotify(uint64(file), attributesOnly, 0)
	}
}
