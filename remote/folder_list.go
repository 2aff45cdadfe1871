package remote

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/larderfs/larder/internal/detach"
)

const (
	// A temporary file this old belongs to no running write.
	staleTemporaryAge = 24 * time.Hour
	namesPerRead      = 256
)

func (f *folder) list(ctx context.Context, folder, after, _ string) (page, error) {
	objects, err := detach.Do(ctx, f.workers, func() ([]Object, error) {
		root, err := f.openRoot(folder != "" && folder != KeysFolder)
		if folder == "" && errors.Is(err, fs.ErrNotExist) {
			return nil, nil
		}
		if err != nil {
			return nil, err
		}
		defer root.Close()
		return listFolder(ctx, root, folder, after)
	})
	return page{objects: objects}, folderError(err)
}

func listFolder(ctx context.Context, root *os.Root, folder, after string) ([]Object, error) {
	dir, err := root.Open(cmp.Or(folder, "."))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer dir.Close()

	var objects []Object
	for ctx.Err() == nil {
		bases, err := dir.Readdirnames(namesPerRead)
		if errors.Is(err, io.EOF) {
			return objects, nil
		}
		if err != nil {
			return nil, err
		}
		meterOf(ctx).received()
		for _, base := range bases {
			name := folderPrefix(folder) + base
			if strings.HasPrefix(base, temporaryPrefix) {
				sweepIfStale(root, name)
				continue
			}
			// Polling for new commits must not cost a stat for each old one.
			if base == "lost+found" || folder != "" && name <= after {
				continue
			}
			switch info, err := root.Lstat(name); {
			case errors.Is(err, fs.ErrNotExist): // deleted meanwhile
			case err != nil:
				return nil, err
			case info.IsDir():
				objects = append(objects, Object{Name: name + "/"})
			default:
				objects = append(objects, Object{Name: name, Size: info.Size(), Stored: info.ModTime()})
			}
			meterOf(ctx).received()
		}
	}
	return nil, ctx.Err()
}

func sweepIfStale(root *os.Root, temporary string) {
	if info, err := root.Lstat(temporary); err == nil && time.Since(info.ModTime()) > staleTemporaryAge {
		_ = root.Remove(temporary) // a read-only remote still lists
	}
}
