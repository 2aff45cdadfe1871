package origin

import (
	"cmp"
	"context"
	"errors"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/larderfs/larder/cache/view"
	"github.com/larderfs/larder/internal/fetch"
)

// folderGrace spares a request for each folder on the way to each file, under a short TTL.
const folderGrace = time.Second

// Stat implements [view.Source].
func (s *Source) Stat(ctx context.Context, path string) (view.Info, error) {
	f, err := s.lookup(ctx, path, true)
	if err != nil {
		return view.Info{}, err
	}
	info := infoOf(path, f)
	if f.isFile() && !f.Ranges {
		if note, size, kept := s.keptCopy(path, f); kept {
			info.Size, info.Version = size, note.Sum
		}
	}
	return info, nil
}

func infoOf(name string, f fact) view.Info {
	info := view.Info{Name: path.Base(name), Folder: f.Folder, Size: max(f.Size, 0), Modified: f.Modified, Doubtful: f.isDoubtful()}
	if f.Ranges {
		info.Version = f.Version
	}
	return info
}

// lookup returns a file or a folder. If the source cannot be asked, that is what it said last.
func (s *Source) lookup(ctx context.Context, path string, graceful bool) (fact, error) {
	if path == "" {
		return fact{Object: fetch.Object{Folder: true}}, nil
	}
	f, known := s.recall(path)
	ttl := s.ttl
	if f.Folder {
		f.grace = max(f.grace, folderGrace)
	}
	if graceful && !f.Absent {
		ttl = max(ttl, f.grace)
	}
	if !known || !f.within(ttl) {
		old, hasStale := f, known && !f.Absent
		var err error
		f, err = refresh(ctx, s, &s.lookups, path, hasStale, func() (fact, error) { return s.revalidate(path, old, known) })
		if err != nil && (!hasStale || ctx.Err() != nil) {
			return f, plainly(err)
		} else if err != nil {
			s.mention(err)
			f, f.stale = old, true
		}
	}
	if f.Absent {
		return f, syscall.ENOENT
	}
	return f, nil
}

func (s *Source) revalidate(path string, old fact, known bool) (fact, error) {
	f := fact{stamp: s.newStamp()}
	err := s.ask(s.ctx, known && !old.Absent, func() (err error) {
		if err := s.checkDrive(); err != nil {
			return err
		}
		f.Object, err = s.fetcher.Stat(s.ctx, path)
		if err == nil && old.Tried && !f.agrees(old) { // a server's HEAD and GET need not agree
			f.Object, err = s.fetcher.Probe(s.ctx, path)
		}
		return cmp.Or(err, s.checkSuccessor(path, f.Object))
	})
	switch {
	case err == nil:
	case s.mayHideFolder(path, err, old, known):
		f.Folder, f.Presumed, f.Denied = true, true, errors.Is(err, fetch.ErrDenied)
	case errors.Is(err, fetch.ErrNotFound):
		f.Absent = true
	default:
		return f, err
	}
	return s.learn(path, f), nil
}

// checkSuccessor keeps a login page from taking the place of what is cached.
func (s *Source) checkSuccessor(path string, next fetch.Object) error {
	if old, found := s.storedFact(path); found && !old.Absent {
		return old.CheckSuccessor(next)
	}
	return nil
}

// probe finds the version that a read would meet now.
func (s *Source) probe(ctx context.Context, path string) (fact, error) {
	f := fact{stamp: s.newStamp(), Tried: true}
	err := s.ask(ctx, false, func() (err error) {
		if err := s.checkDrive(); err != nil {
			return err
		}
		f.Object, err = s.fetcher.Probe(ctx, path)
		return cmp.Or(err, s.checkSuccessor(path, f.Object))
	})
	if f.Absent = errors.Is(err, fetch.ErrNotFound); err != nil && !f.Absent {
		return f, plainly(err)
	}
	if f = s.learn(path, f); f.Absent {
		return f, syscall.ENOENT
	}
	return f, nil
}

// fileExtensions are the endings by which a name that the source will not explain is taken for a file's.
var fileExtensions = strings.Fields(`
	7z aac apk arrow asc avi avif avro bak bat bin bmp br bz2 c cc cfg ckpt conf cpp crt css csv dat db deb dll dmg doc docx dylib
	epub exe flac gguf gif go gz h h5 hdf5 heic htm html ico img ini ipynb iso jar java jpeg jpg js json jsonl lock log lz4 m3u8 m4a
	map md md5 mkv mov mp3 mp4 mpd msi nc ndjson npy npz odt ogg onnx opus parquet pdf pem php pkl png ppt pptx pt py pyc rar raw rb
	rpm rs rst safetensors sh sha1 sha256 sha512 sig so sql sqlite svg swp tar tgz tif tiff tmp toml ts tsv ttf txt wasm wav webm webp
	whl woff woff2 xls xlsx xml xz yaml yml zip zst`)

// mayHideFolder is for sources that refuse or deny a folder's name although they serve the files in it:
// most web servers, and a bucket that may not be listed. A lookup cannot tell whether more of a path will follow.
func (s *Source) mayHideFolder(name string, err error, old fact, known bool) bool {
	notFound := errors.Is(err, fetch.ErrNotFound) && s.isWeb() || errors.Is(err, fetch.ErrMaybeFolder)
	denied := errors.Is(err, fetch.ErrDenied) && !s.isFolder()
	switch {
	case !notFound && !denied:
		return false
	case s.isDeclaredFolder(name):
		return true
	case known:
		return old.Presumed
	case slices.Contains(fileExtensions, strings.ToLower(strings.TrimPrefix(path.Ext(name), "."))):
		return false
	}
	return denied || !s.fetcher.ShowsFolders(s.ctx, parentOf(name))
}

func (s *Source) isDeclaredFolder(name string) bool {
	return slices.ContainsFunc(s.folders, func(pattern string) bool {
		matches, _ := path.Match(pattern, path.Base(name)) // the settings were checked
		return matches
	})
}
