package soak

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

const (
	unfinished = "partial/resumed"
	finished   = "done/resumed"
)

// partials writes a file under partial/ piece by piece, as a tool that resumes does, and then completes it.
type partials struct {
	content []byte
	// written is how much has been written and closed.
	written int
	// moving says that a completion was asked for, and maybe done.
	moving bool
}

func (j *partials) step(p place) error {
	if j.content == nil {
		j.content = p.noise(1 + p.IntN(12*h.MiB))
	}
	if j.written < len(j.content) {
		end := min(j.written+1+p.IntN(h.MiB), len(j.content))
		err := untilFree(func() error { return writeAt(p.Path(unfinished), j.content[j.written:end], j.written, false) })
		if err == nil {
			j.written = end
		}
		return err
	}
	err := untilFree(func() error { return os.Rename(p.Path(unfinished), p.Path(finished)) })
	if j.moving && errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	if j.moving = true; err == nil {
		err = wantFile(p, finished, j.content)
	}
	if err == nil {
		*j = partials{}
	}
	return err
}

// untilFree waits out the children of this process, which share its open files between their fork and their exec.
func untilFree(try func() error) error {
	err := try()
	for end := time.Now().Add(10 * time.Second); errors.Is(err, unix.EBUSY) && time.Now().Before(end); err = try() {
		time.Sleep(10 * time.Millisecond)
	}
	return err
}

func (j *partials) check(p place) error {
	if j.written == 0 {
		return nil
	}
	got, err := os.ReadFile(p.Path(unfinished))
	if j.moving && errors.Is(err, fs.ErrNotExist) {
		return wantFile(p, finished, j.content)
	} else if err != nil {
		return err
	}
	return compare(unfinished, got[:min(len(got), j.written)], j.content[:j.written])
}

func wantFile(p place, name string, want []byte) error {
	got, err := os.ReadFile(p.Path(name))
	if err != nil {
		return err
	}
	return compare(name, got, want)
}

// downloads has the daemon fetch one file after another, and reads each while it arrives. A download that has started must finish.
type downloads struct {
	site    *site
	count   int
	content []byte
	started bool
}

func (j *downloads) target() string { return fmt.Sprint("downloads/", j.count) }

func (j *downloads) step(p place) error {
	if j.started {
		return j.check(p)
	}
	j.count++
	name := fmt.Sprint("fixed-", j.count)
	j.content = object(name, 0)
	err := p.run("get", "--no-wait", "--sha256", fmt.Sprintf("%x", sha256.Sum256(j.content)), j.site.URL+"/files/"+name, p.Path(j.target()))
	j.started = err == nil
	return err
}

func (j *downloads) check(p place) error {
	if !j.started {
		return nil
	}
	if err := j.readArriving(p); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := wantFile(p, j.target(), j.content); err != nil {
		return err
	}
	j.started = false
	return os.Remove(p.Path(j.target()))
}

func (j *downloads) readArriving(p place) error {
	file, err := os.Open(p.Path("partial/" + j.target()))
	if err != nil {
		return err
	}
	defer file.Close()
	if err := wantRange(p, file, j.content); err != nil {
		return err
	}
	return errUnfinished
}

// wantRange reads anywhere in a file.
func wantRange(p place, file *os.File, content []byte) error {
	offset := p.IntN(len(content))
	got := make([]byte, 1+p.IntN(h.MiB))
	n, err := file.ReadAt(got, int64(offset))
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	return compare(fmt.Sprint(file.Name(), " from ", offset), got[:n], content[offset:min(offset+len(got), len(content))])
}
