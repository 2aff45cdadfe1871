package fs

import (
	"cmp"
	"encoding/hex"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/tree"
)

// The attributes that Larder computes. They are not listed, so that cp -a does not copy them.
const (
	XattrState  = ownPrefix + "state"
	XattrSHA256 = ownPrefix + "sha256"
	XattrUnsent = ownPrefix + "unsent"
	XattrPinned = ownPrefix + "pinned"

	userPrefix = "user."
	ownPrefix  = userPrefix + "larder."
)

func (f *rawFS) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, dst []byte) (uint32, fuse.Status) {
	var value []byte
	var err error
	switch ino := tree.Ino(in.NodeId); {
	case !strings.HasPrefix(name, userPrefix):
		err = syscall.ENOTSUP // unlike ENODATA, this makes ls and cp stop asking
	case isView(in.NodeId):
		value, err = f.viewXattr(in, cancel, name)
	case strings.HasPrefix(name, ownPrefix):
		value, err = f.ownXattr(in, name, cancel)
	default:
		value, err = f.tree.GetXattr(ino, name)
	}
	return replyBytes(dst, value, err)
}

func (f *rawFS) ownXattr(in *fuse.InHeader, name string, interrupted <-chan struct{}) ([]byte, error) {
	ino := tree.Ino(in.NodeId)
	switch name {
	case XattrState:
		state, err := f.tree.State(ino)
		return []byte(state.String()), err
	case XattrUnsent:
		return asDigit(f.tree.Unsent(ino))
	case XattrPinned:
		return asDigit(f.tree.Pinned(ino))
	case XattrSHA256:
		if attr, err := f.tree.Stat(ino); err != nil || attr.Mode&syscall.S_IFMT != syscall.S_IFREG {
			return nil, cmp.Or(err, error(syscall.ENODATA))
		}
		ctx := callerOf(in, interrupted)
		sum, err := f.tree.SHA256(ctx, ino)
		return hex.AppendEncode(nil, sum[:]), ctx.release(err)
	}
	return nil, syscall.ENODATA
}

func asDigit(set bool, err error) ([]byte, error) {
	if set {
		return []byte("1"), err
	}
	return []byte("0"), err
}

func replyBytes(dst, value []byte, err error) (uint32, fuse.Status) {
	switch {
	case err != nil:
		return 0, statusOf(err)
	case len(value) > len(dst):
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(copy(dst, value)), fuse.OK
}

func (f *rawFS) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, dst []byte) (uint32, fuse.Status) {
	if isView(in.NodeId) {
		return 0, fuse.OK
	}
	names, err := f.tree.ListXattrs(tree.Ino(in.NodeId))
	var list []byte
	for _, name := range names {
		list = append(append(list, name...), 0)
	}
	return replyBytes(dst, list, err)
}

func checkXattrChange(node uint64, name string) fuse.Status {
	switch {
	case !strings.HasPrefix(name, userPrefix):
		return fuse.ENOTSUP
	case isView(node), strings.HasPrefix(name, ownPrefix):
		return fuse.EPERM
	case name == userPrefix:
		return fuse.EINVAL
	}
	return fuse.OK
}

func (f *rawFS) SetXAttr(interrupted <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	if status := checkXattrChange(in.NodeId, name); !status.Ok() {
		return status
	}
	mode := tree.XattrAny
	if in.Flags&unix.XATTR_CREATE != 0 {
		mode = tree.XattrCreate
	} else if in.Flags&unix.XATTR_REPLACE != 0 {
		mode = tree.XattrReplace
	}
	ctx := callerOf(&in.InHeader, interrupted)
	return statusOf(ctx.release(f.tree.SetXattr(ctx, tree.Ino(in.NodeId), name, value, mode)))
}

func (f *rawFS) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if status := checkXattrChange(in.NodeId, name); !status.Ok() {
		return status
	}
	return statusOf(f.tree.RemoveXattr(tree.Ino(in.NodeId), name))
}
