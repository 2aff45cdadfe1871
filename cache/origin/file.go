package origin

import (
	"context"
	"errors"
	"io"
	"sync"
	"syscall"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/view"
	"github.com/larderfs/larder/internal/fetch"
)

const (
	maxReadAhead = 32 << 20
	// reorder is how far from the last read one still counts as the next: the kernel sends several at once.
	reorder = 2 << 20
	// maxOpenTries ends the open of a file that changes all the time.
	maxOpenTries = 3
)

// Open implements [view.Source].
func (s *Source) Open(ctx context.Context, path string) (view.File, error) {
	f, err := s.lookup(ctx, path, false)
	for try := 1; err == nil; try++ {
		var file view.File
		if file, err = s.open(ctx, path, f); !errors.Is(err, syscall.ESTALE) || try == maxOpenTries {
			return file, err
		}
		f, err = s.probe(ctx, path)
	}
	return nil, err
}

// open makes sure of a version that was never read, since an open that fails with ESTALE is tried again, and a read is not.
func (s *Source) open(ctx context.Context, path string, f fact) (_ view.File, err error) {
	isSmall := f.Size != fetch.UnknownSize && f.Size <= blockSize // fetching it makes sure
	if f.isFile() && !f.Tried && !f.stale && !isSmall {
		if f, err = s.probe(ctx, path); err != nil {
			return nil, err
		}
	}
	switch {
	case f.isDoubtful() && f.Denied:
		return nil, plainly(fetch.ErrDenied)
	case f.isDoubtful():
		return nil, syscall.ENOENT
	case f.Folder:
		return nil, syscall.EISDIR
	case !f.Ranges:
		return s.openWhole(ctx, path, f)
	}
	file := &rangedFile{source: s, version: versionOf(path, f), info: infoOf(path, f)}
	if isSmall && f.Size > 0 && !s.parts.has(file.key(0)) {
		if err := s.readBlock(ctx, file.version, 0, 1, make([]byte, 1), 0); err != nil {
			return nil, err
		}
	}
	if !f.Tried && !f.stale {
		f.Tried = true
		s.learn(path, f)
	}
	s.openVersions.add(file.prefix, 1)
	return file, nil
}

// rangedFile fetches the blocks that are read.
type rangedFile struct {
	source *Source
	version
	info view.Info

	mu sync.Mutex
	// next is where the reads have got to, and streak how many bytes they have read in order.
	next, streak int64
	// ahead is the block up to which fetches were started.
	ahead int64
	// room is what all streams may read ahead together, or 0 while this file is none.
	room   int64
	closed bool
}

func (f *rangedFile) Info() view.Info { return f.info }

func (f *rangedFile) ReadAt(ctx context.Context, dst []byte, offset int64) (done int, err error) {
	if offset < 0 {
		return 0, syscall.EINVAL
	}
	wanted := int(min(int64(len(dst)), max(f.info.Size-offset, 0)))
	end := (offset+int64(wanted)-1)/blockSize + 1
	if wanted > 0 {
		f.readAhead(offset, int64(wanted))
	}
	for done < wanted {
		n := min(wanted-done, int(blockSize-offset%blockSize))
		if err := f.source.readBlock(ctx, f.version, offset/blockSize, end, dst[done:done+n], offset%blockSize); err != nil {
			return done, err
		}
		done, offset = done+n, offset+int64(n)
	}
	if done < len(dst) {
		return done, io.EOF
	}
	return done, nil
}

// readAhead keeps ahead of a reader by up to twice what it has read in order.
func (f *rangedFile) readAhead(offset, length int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if offset < f.next-reorder || offset > f.next+min(f.streak, reorder) {
		f.next, f.streak, f.ahead = 0, 0, 0
	}
	streak := f.streak
	if f.next, f.streak = max(f.next, offset+length), f.streak+length; streak < blockSize/2 || f.closed {
		return
	}
	if f.room == 0 {
		f.room = f.source.readAheadRoom()
		f.source.streams.Add(1)
	}
	window := max(min(2*streak, f.room/f.source.streams.Load(), maxReadAhead)/blockSize, 1)
	here := (f.next-1)/blockSize + 1
	// It waits for a whole run to fall due, so that requests stay large.
	if from, end := max(f.ahead, here), min(here+window, f.blocks()); from+min(runBlocks, (window+1)/2) <= end || end == f.blocks() {
		f.ahead = f.source.fetchAhead(f.version, from, end)
	}
}

// readAheadRoom keeps what is read ahead from being evicted before it is read.
func (s *Source) readAheadRoom() int64 {
	if room := s.parts.shelf.Room(); room > 2*blockSize {
		return room / 4
	}
	return spareBlockBytes(inner.Of(s.tree).Memory()) / 4
}

func (f *rangedFile) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return nil
	}
	if f.closed = true; f.room != 0 {
		f.source.streams.Add(-1)
	}
	f.source.openVersions.add(f.prefix, -1)
	if f.blocks() > 1 {
		f.source.touchNames(f.path)
	}
	return nil
}

// touchNames makes what leads to a file outlast its content in the cache, so that it opens offline.
func (s *Source) touchNames(path string) {
	for ; path != ""; path = parentOf(path) {
		s.storedFact(path)
		s.listedFact(path)
	}
}
