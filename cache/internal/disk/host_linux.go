package disk

import "golang.org/x/sys/unix"

func (h hostFile) Allocate(size int64) error { return wrap(unix.Fallocate(int(h.f.Fd()), 0, 0, size)) }

func (h hostFile) Punch(offset, length int64) error {
	return wrap(unix.Fallocate(int(h.f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length))
}
