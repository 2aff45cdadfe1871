package fs

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cache/view"
)

func (f *FS) viewXattr(in *fuse.InHeader, interrupted <-chan struct{}, name string) (value []byte, err error) {
	n, ctx := f.views.get(in.NodeId), callerOf(in, interrupted)
	switch {
	case name == XattrUnsent:
		return asDigit(false, nil)
	case name == XattrSHA256 && !n.folder:
		value, err = n.hash(ctx)
	case name == XattrState || name == XattrPinned:
		state, pinned := tree.Cached, false
		if keeper, keeps := n.source.(view.Keeper); keeps {
			state, pinned, err = keeper.State(ctx, n.inner)
		}
		if n.folder && err != nil {
			state, pinned, err = tree.Cached, false, nil
		}
		if value = []byte(state.String()); name == XattrPinned {
			value, _ = asDigit(pinned, nil)
		}
	default:
		return nil, syscall.ENODATA
	}
	if err = ctx.release(err); err != nil {
		return nil, syscall.Errno(f.viewStatus(n.place, err))
	}
	return value, nil
}

func (n *viewNode) hash(ctx context.Context) ([]byte, error) {
	if sum := n.sha256.Load(); sum != nil {
		return hex.AppendEncode(nil, sum[:]), nil
	}
	file, err := n.source.Open(ctx, n.inner)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	hash := sha256.New()
	if _, err := io.CopyBuffer(hash, view.Reader(ctx, file), make([]byte, maxRequest)); err != nil {
		return nil, err
	}
	sum := [sha256.Size]byte(hash.Sum(nil))
	if n.version != "" && n.shows(file.Info()) {
		n.sha256.Store(&sum)
	}
	return hex.AppendEncode(nil, sum[:]), nil
}
