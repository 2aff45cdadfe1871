package paged

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/larderfs/larder/internal/textfile"
)

// A file may change again without a new time for this long.
const clockGrain = 20 * time.Millisecond

var errFileChanged = errors.New("it changed while it was read; open it again")

// file is a local JSON or JSON Lines file. It is checked whole whenever it has changed.
type file struct {
	Options
	requests atomic.Int64

	mu       sync.Mutex
	surveyed fs.FileInfo
	layout   layout
	seekable bool
}

// openFile is one state of the file.
type openFile struct {
	*os.File
	info fs.FileInfo
	layout
	// seekable says that decoding moves no byte.
	seekable bool
	list     List
}

func (f *file) Filters() bool   { return false }
func (f *file) Requests() int64 { return f.requests.Load() }
func (f *file) Close() error    { return nil }

func (f *file) Count(ctx context.Context, _ string) (count int, err error) {
	err = f.with(ctx, func(o *openFile) error {
		count = o.count
		return nil
	})
	return count, err
}

func (f *file) Pages(ctx context.Context, first, last int, got func(Page)) (beyond int, err error) {
	err = f.with(ctx, func(o *openFile) error {
		var err error
		beyond, err = cutCounted(f.PageSize, first, last, o.list, func(from, to int, item func(string) error) error {
			return o.read(ctx, from, to, item)
		}, func(page Page) {
			if o.isUnchanged() {
				got(page)
			}
		})
		return err
	})
	return beyond, err
}

func (f *file) Scan(ctx context.Context, _ Scan, got func(string) error) error {
	var refused error
	err := f.with(ctx, func(o *openFile) error {
		return o.read(ctx, 0, o.count, func(item string) error {
			refused = got(item)
			return refused
		})
	})
	if refused != nil {
		return refused
	}
	return err
}

// with keeps only the text of an error: a missing file is not a missing page.
func (f *file) with(ctx context.Context, use func(*openFile) error) error {
	f.requests.Add(1)
	err := f.open(ctx, use)
	if err == nil || ctx.Err() != nil {
		return err
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = fmt.Errorf("%w; check the `source`", pathErr.Err)
	}
	return finalError{fmt.Errorf("%q: %s", f.Source, err.Error())}
}

func (f *file) open(ctx context.Context, use func(*openFile) error) error {
	asked := time.Now()
	handle, err := os.OpenFile(f.Source, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a FIFO would block
	if err != nil {
		return err
	}
	defer handle.Close()
	o := &openFile{File: handle}
	if o.info, err = handle.Stat(); err != nil {
		return err
	}
	if !o.info.Mode().IsRegular() {
		return errors.New("it is not a regular file; the `source` must be a JSON or JSON Lines file")
	}
	if err = f.survey(ctx, o); err == nil {
		o.list = List{Total: o.count, Edition: fmt.Sprint(o.info.Size(), o.info.ModTime().UnixNano()), Asked: asked}
		f.Saw(o.list)
		err = use(o)
	}
	if !o.isUnchanged() {
		return errFileChanged
	}
	return err
}

func isSame(a, b fs.FileInfo) bool {
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}

func (o *openFile) isUnchanged() bool {
	now, err := o.Stat()
	return err == nil && isSame(now, o.info)
}

func (f *file) survey(ctx context.Context, o *openFile) (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.surveyed != nil && isSame(f.surveyed, o.info) {
		o.layout, o.seekable = f.layout, f.seekable
		return nil
	}
	settled := time.Since(o.info.ModTime()).Abs() > clockGrain
	s := o.splitAt(0, mark{})
	namedAsLines := slices.Contains([]string{".jsonl", ".ndjson"}, strings.ToLower(filepath.Ext(f.Source)))
	o.layout, err = (&survey{splitter: s, items: f.Items, namedAsLines: namedAsLines}).document(ctx)
	if errors.Is(err, errLines) && f.Items == "" {
		s = o.splitAt(0, mark{})
		o.layout, err = surveyLines(ctx, s)
	}
	if err != nil {
		return err
	}
	var start [2]byte
	_, _ = o.ReadAt(start[:], 0) // a shorter file needs no seeking
	o.seekable = s.offset == o.info.Size() && start[0] > 0 && start[0] < 0x80 && start[1] > 0
	if f.surveyed = nil; settled {
		f.surveyed, f.layout, f.seekable = o.info, o.layout, o.seekable
	}
	return nil
}

func (o *openFile) decode(offset int64) io.Reader {
	return textfile.NewReader(io.NewSectionReader(o, offset, o.info.Size()-offset))
}

func (o *openFile) splitAt(offset int64, at mark) *splitter { return newSplitter(o.decode(offset), at) }

func (o *openFile) splitFrom(at mark) (*splitter, error) {
	if o.seekable {
		return o.splitAt(at.offset, at), nil
	}
	text := o.decode(0)
	_, err := io.CopyN(io.Discard, text, at.offset)
	return newSplitter(text, at), err
}

// read passes on the items from one position up to another.
func (o *openFile) read(ctx context.Context, from, to int, got func(string) error) error {
	if from >= to {
		return nil
	}
	s, err := o.splitFrom(o.marks[from/itemsPerMark])
	for at := from - from%itemsPerMark; err == nil && at < to; at++ {
		if err := s.skipComma(); err != nil {
			return err
		}
		var item string
		if item, err = s.value(); err == nil && at >= from {
			err = got(oneLine(item))
		}
		if err == nil {
			err = ctx.Err()
		}
	}
	return err
}
