package origin

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"syscall"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/internal/viewfile"
	"github.com/larderfs/larder/cache/view"
	"github.com/larderfs/larder/internal/fetch"
)

// copyNote describes the copy of a file that can only be fetched whole.
type copyNote struct {
	stamp
	Version string `json:"version"`
	// Sum tells copies apart where the source does not.
	Sum string `json:"sum"`
}

// isCopyOf accepts any copy of the right size if the source gives no version.
func (s *Source) isCopyOf(path string, item inner.Item, f fact) (note copyNote, is bool) {
	if note, is = decodeNote[copyNote](item.Note); !is {
		return note, false
	}
	ours := s.accept(path, &note.stamp)
	return note, note.Version == f.Version && (ours || f.Exact) && (f.Size == fetch.UnknownSize || f.Size == item.Size)
}

func (s *Source) keptCopy(path string, f fact) (note copyNote, size int64, kept bool) {
	item, err := s.copies.Stat(path)
	if err != nil {
		return note, 0, false
	}
	note, kept = s.isCopyOf(path, item, f)
	return note, item.Size, kept
}

// openCopy returns nil if none is kept, or if it must be fresh and is not.
func (s *Source) openCopy(path string, f fact, mustBeFresh bool) view.File {
	r, err := s.copies.Open(path)
	if err != nil {
		return nil
	}
	note, is := s.isCopyOf(path, r.Item(), f)
	if !is || mustBeFresh && f.Version == "" && !note.within(s.ttl) {
		_ = r.Close() // it never fails
		return nil
	}
	info := infoOf(path, f)
	info.Version = note.Sum
	return viewfile.Kept(info, r)
}

// openWhole is for a file whose parts cannot be fetched, or cannot be told to belong together.
func (s *Source) openWhole(ctx context.Context, path string, f fact) (view.File, error) {
	if file := s.openCopy(path, f, !f.stale); file != nil {
		return file, nil
	}
	unlock, err := s.copying.lock(ctx, path)
	if err != nil {
		return nil, err
	}
	defer unlock()
	file := s.openCopy(path, f, true)
	if file != nil {
		return file, nil
	}
	if f.Version == "" { // nothing says that the size is still right
		f.Size = fetch.UnknownSize
	}
	err = s.ask(ctx, false, func() (err error) {
		file, err = s.download(ctx, path, f, s.copies.Room())
		return err
	})
	if err != nil && ctx.Err() == nil && !errors.Is(err, fetch.ErrChanged) {
		if file := s.openCopy(path, f, false); file != nil {
			s.mention(err)
			return file, nil
		}
	}
	s.touchNames(path)
	return file, plainly(err)
}

// transfer is a download. It may outlive the open that began it, as a stream.
type transfer struct {
	body   *fetch.Body
	writer *inner.ItemWriter
	cancel context.CancelFunc
	// confirm is asked at the end.
	confirm func() error
}

func (t *transfer) Read(p []byte) (int, error) {
	n, err := t.body.Read(p)
	if errors.Is(err, io.EOF) && t.confirm != nil {
		if err := t.confirm(); err != nil {
			return 0, err
		}
		t.confirm = nil
	}
	return n, err
}

func (t *transfer) Close() error {
	t.cancel()
	t.writer.Discard()
	return t.body.Close()
}

// download gives a stream if the file is larger than room.
func (s *Source) download(ctx context.Context, path string, f fact, room int64) (view.File, error) {
	note := copyNote{stamp: s.newStamp(), Version: f.Version}
	lasting, cancel := context.WithCancel(s.ctx)
	defer context.AfterFunc(ctx, cancel)()
	body, err := s.fetcher.Read(lasting, path, f.Object, 0, fetch.ToEnd)
	if err != nil {
		cancel()
		return nil, err
	}
	t := &transfer{body, s.copies.Create(path), cancel, func() error { return s.fetcher.Confirm(lasting, path, f.Object) }}
	info := infoOf(path, f)
	if f.Size > max(room, blockSize) {
		return viewfile.Stream(info, streamed{t, t}), nil
	}

	var size int64
	var unstored []byte
	hash, buffer := sha256.New(), make([]byte, blockSize)
	for ended := false; !ended; {
		var n int
		n, err = io.ReadFull(t, buffer)
		if ended = err == io.EOF || err == io.ErrUnexpectedEOF; err != nil && !ended { //nolint:errorlint // only the bare ones mean the end
			_ = t.Close() // the download is useless already
			return nil, err
		}
		hash.Write(buffer[:n])
		if unstored = buffer[:n]; size+int64(n) <= room {
			n, _ = t.writer.Write(unstored) // what is left over tells
			size, unstored = size+int64(n), unstored[n:]
		}
		switch {
		case len(unstored) == 0 || ended:
		case size == 0:
			return viewfile.Stream(info, streamed{io.MultiReader(bytes.NewReader(unstored), t), t}), nil
		default: // what is stored would leave the user's own files no room for as long as the stream is open
			_ = t.Close()
			return s.download(ctx, path, f, 0)
		}
	}
	note.Sum = hex.EncodeToString(hash.Sum(nil)[:16])
	if len(unstored) == 0 && t.writer.Commit(encodeNote(note)) == nil {
		defer t.Close()
		return s.openCommitted(path, f)
	}
	info.Size, info.Version = size+int64(len(unstored)), note.Sum
	return unkeptFile{info, t, size, unstored}, nil
}

var errEvictedAtOnce = posixError{"the cache is too busy to keep the file; try again, or raise --max-size", syscall.ESTALE}

func (s *Source) openCommitted(path string, f fact) (view.File, error) {
	file := s.openCopy(path, f, false)
	if file == nil {
		return nil, errEvictedAtOnce
	}
	if s.pins.covers(path) {
		_ = s.pins.settleContent(s.copies, path) // Warm pins it again, and tells of a failure
	}
	return file, nil
}

// streamed is the content of a file that is too large to keep.
type streamed struct {
	content io.Reader
	io.Closer
}

func (s streamed) Read(p []byte) (int, error) {
	n, err := s.content.Read(p)
	if err == io.EOF {
		return n, err
	}
	return n, plainly(err)
}

// unkeptFile is a whole download that the cache did not take: its start is with the writer, and the rest in memory.
type unkeptFile struct {
	info view.Info
	*transfer
	written int64
	rest    []byte
}

func (f unkeptFile) Info() view.Info { return f.info }

func (f unkeptFile) ReadAt(_ context.Context, dst []byte, offset int64) (n int, err error) {
	if offset < f.written {
		if n, err = f.writer.ReadAt(dst, offset); !errors.Is(err, io.EOF) {
			return n, err
		}
	}
	more, err := bytes.NewReader(f.rest).ReadAt(dst[n:], offset+int64(n)-f.written)
	return n + more, err
}
