package disk

import "golang.org/x/sys/unix"

// Allocate can only take blocks past the end here, so a hole before it stays one.
func (h hostFile) Allocate(size int64) error {
	have, err := h.Size()
	if err != nil || have >= size {
		return err
	}
	more := unix.Fstore_t{Flags: unix.F_ALLOCATEALL, Posmode: unix.F_PEOFPOSMODE, Length: size - have}
	if err := unix.FcntlFstore(h.f.Fd(), unix.F_PREALLOCATE, &more); err != nil {
		return wrap(err)
	}
	return h.Truncate(size)
}

// Punch takes only whole blocks here. A struct fstore starts as a struct fpunchhole does.
func (h hostFile) Punch(offset, length int64) error {
	return wrap(unix.FcntlFstore(h.f.Fd(), unix.F_PUNCHHOLE, &unix.Fstore_t{Offset: offset, Length: length}))
}
