package tree

import (
	"context"
	"errors"
	"io"
	"slices"
	"syscall"

	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
)

// fetch is stored bytes to read, once the index is unlocked.
type fetch struct {
	chunk  *pack.Chunk
	offset int
	dst    []byte
	// fileSize is 0 for a read that is not a user's.
	fileSize int64
}

// ReadAt implements [io.ReaderAt].
func (f *File) ReadAt(dst []byte, offset int64) (int, error) {
	return f.ReadAtContext(context.Background(), dst, offset)
}

// ReadAtContext is ReadAt with a context that ends a wait for the remote.
func (f *File) ReadAtContext(ctx context.Context, dst []byte, offset int64) (n int, err error) {
	err = f.do(func(f *openFile) (err error) {
		if err = f.awaitArrival(ctx, offset, int64(len(dst))); err == nil {
			n, err = f.read(ctx, dst, offset)
		}
		return err
	})
	if err == nil && n < len(dst) {
		err = io.EOF
	}
	return n, err
}

// read is short only at the end of the file, or with an error.
func (f *openFile) read(ctx context.Context, dst []byte, offset int64) (done int, err error) {
	if offset < 0 {
		return 0, syscall.EINVAL
	}
	inOrder := f.follow(offset, int64(len(dst))) > slotSize
	for done < len(dst) {
		slot, start := slotAt(offset + int64(done))
		part := dst[done:min(len(dst), done+slotSize-start)]
		var n int
		err := f.tree.readStored(ctx, inOrder, func(x *txn) (fetches []fetch, err error) {
			fetches, n, err = f.plan(x, slot, start, part)
			return fetches, err
		})
		if err != nil {
			return done, err
		}
		if done += n; n < len(part) {
			break
		}
	}
	return done, nil
}

// readStored plans reads and carries them out, again if a chunk was moved or deleted in between.
func (t *Tree) readStored(ctx context.Context, inOrder bool, plan func(*txn) ([]fetch, error)) error {
	var failed pack.Range
	for failure := error(nil); ; {
		var fetches []fetch
		err := t.view(func(x *txn) (err error) {
			fetches, err = plan(x)
			return err
		})
		if err != nil {
			return err
		}
		if failure != nil && slices.ContainsFunc(fetches, func(f fetch) bool { return f.chunk.Range() == failed }) {
			return failure
		}
		if len(fetches) > 0 && fetches[0].fileSize > 0 && fetches[0].fileSize <= slotSize && t.remote != nil {
			t.fetchNeighbours(fetches)
		}
		for _, f := range fetches {
			// A scan of a large file would only push out of memory what is used again.
			passing := f.fileSize == 0 || (inOrder && f.fileSize > t.options.tierMemory()/2)
			if err = t.tiers.Read(ctx, f.chunk, f.offset, f.dst, passing); err != nil {
				failed, failure = f.chunk.Range(), err
				break
			}
		}
		if !errors.Is(err, ErrDamaged) {
			return err
		}
	}
}

// plan fills in the holes and the unstored bytes of dst, and returns what is
// left to fetch and how much of dst lies within the file.
func (f *openFile) plan(x *txn, slot uint64, start int, dst []byte) (fetches []fetch, length int, err error) {
	n, err := x.inode(f.ino)
	if err != nil {
		return nil, 0, err
	}
	attr := n.attr()
	f.amend(&attr)
	dst = dst[:max(0, min(int64(len(dst)), attr.Size-slotStart(slot)-int64(start)))]
	if len(dst) == 0 {
		return nil, 0, nil
	}
	extents, err := x.extents(n, slot)
	if err != nil {
		return nil, 0, err
	}
	extents = zeroUnwritten(extents, start, dst)
	f.eachPiece(slot, func(p *piece) {
		for _, written := range p.overlay(start, dst) {
			extents = extents.Cut(written.Start, written.End)
		}
	})
	fetches, err = x.locate(extents, start, dst)
	for i := range fetches {
		fetches[i].fileSize = attr.Size
	}
	return fetches, len(dst), err
}

// zeroUnwritten clears the parts of dst that no chunk holds, and returns the others.
func zeroUnwritten(extents record.Extents, start int, dst []byte) record.Extents {
	data := extents.Within(start, start+len(dst)).Data()
	for _, hole := range data.Holes(start, start+len(dst)) {
		clear(dst[hole.Start-start : hole.End-start])
	}
	return data
}

// locate returns fetches that must be carried out in order.
func (x *txn) locate(data record.Extents, start int, dst []byte) ([]fetch, error) {
	data = bridgePatches(data)
	fetches := make([]fetch, len(data))
	for i, e := range data {
		fetches[i] = fetch{offset: e.Offset, dst: dst[e.Start-start : e.End-start]}
		for j := range i {
			if data[j].Chunk == e.Chunk {
				fetches[i].chunk = fetches[j].chunk
				break
			}
		}
		if fetches[i].chunk == nil {
			c, err := x.chunk(e.Chunk.Sum)
			if err != nil {
				return nil, err
			}
			fetches[i].chunk = &c.Chunk
		}
	}
	return fetches, nil
}

// bridgePatches joins the extents of a chunk that small overwrites have cut up, so that its frames are
// opened once. The patches follow it in the result, to be laid over it. No further frame is touched.
func bridgePatches(data record.Extents) []record.Extent {
	if len(data) < 3 {
		return data
	}
	joined := make([]record.Extent, 0, len(data))
	// Of those before patched, only base may still grow: another would cover bytes that are already right.
	base, patched := -1, 0
	for i, e := range data {
		if i > 0 && data[i-1].End != e.Start { // a hole, or bytes that are not stored yet
			base, patched = -1, len(joined)
		}
		continues := func(before record.Extent) bool {
			return before.Chunk == e.Chunk && e.Offset-before.Offset == e.Start-before.Start && e.Start-before.End < pack.FrameSize
		}
		if base < 0 || !continues(joined[base]) {
			later := slices.IndexFunc(joined[patched:], continues)
			if later < 0 {
				joined = append(joined, e)
				continue
			}
			base = patched + later
		}
		joined[base].End, patched = e.End, len(joined)
	}
	return joined
}
