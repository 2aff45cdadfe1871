package tree

import (
	"context"
	"errors"
	"path"
	"syscall"

	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
)

var errEnough = errors.New("enough")

// walkFiles visits the regular files below a folder, until visit returns false: errEnough.
func (t *Tree) walkFiles(folder Ino, prefix string, visit func(string, Attr) (bool, error)) error {
	listing := t.List(folder)
	for after := int64(0); ; {
		var batch []Entry
		err := listing.Read(after, true, func(e Entry) bool {
			if len(batch) == batchChanges {
				return false
			}
			batch, after = append(batch, e), e.Position
			return true
		})
		if err != nil || len(batch) == 0 {
			return unlessDeleted(err)
		}
		for _, e := range batch {
			more := true
			if e.Type == syscall.S_IFDIR {
				err = t.walkFiles(e.Ino, path.Join(prefix, e.Name), visit)
			} else if e.Type == syscall.S_IFREG && e.Attr.Ino != 0 {
				more, err = visit(path.Join(prefix, e.Name), e.Attr)
			}
			if err = unlessDeleted(err); err != nil {
				return err
			}
			if !more {
				return errEnough
			}
		}
	}
}

// eachFile visits a regular file, or all those below a folder.
func (t *Tree) eachFile(ctx context.Context, top Ino, visit func(Ino) error) error {
	attr, err := t.Stat(top)
	switch kind := attr.Mode & syscall.S_IFMT; {
	case err != nil || (kind != syscall.S_IFREG && kind != syscall.S_IFDIR):
		return err
	case kind == syscall.S_IFREG:
		return visit(top)
	}
	return t.walkFiles(top, "", func(_ string, attr Attr) (bool, error) {
		if err := ctx.Err(); err != nil {
			return false, err
		}
		return true, visit(attr.Ino)
	})
}

// eachInode visits all inodes, in steps that do not hold up changes.
func (t *Tree) eachInode(visit func(*txn, *inode) error) error {
	for from := record.InodeTable; from != ""; {
		err := t.view(func(x *txn) error {
			const step = 512
			var batch []*inode
			err := scanDecoded(x, record.InodeTable, from, record.DecodeInode, func(key string, n record.Inode) bool {
				batch, from = append(batch, &inode{Inode: n, ino: Ino(record.Number(key, 0))}), index.After(key)
				return len(batch) < step
			})
			if len(batch) < step {
				from = ""
			}
			for i := 0; err == nil && i < len(batch); i++ {
				err = visit(x, batch[i])
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
