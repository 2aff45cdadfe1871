package inner

import "context"

// Arrivals starts and finds the arrivals of a tree. Its type parameters are package tree's types of those names.
type Arrivals[Ino, Spec, Range any] interface {
	// StartArrival makes an arrival under a free name below partial/, with room reserved for
	// its size and a note of up to 64 KiB. It appears with all of that, or not at all.
	StartArrival(ctx context.Context, folder Ino, name string, spec Spec, size int64, note []byte, await Await) (Arrival[Ino, Range], error)
	// EachArrival tells of the arrivals that have no writer, by their path below partial/.
	EachArrival(visit func(path string, ino Ino, note []byte)) error
	// ResumeArrival takes up an arrival that has no writer.
	ResumeArrival(ino Ino, await Await) (Arrival[Ino, Range], error)
}

// Await returns once a range is written, as far as it lies within the whole file. It must not hold the tree meanwhile.
type Await func(ctx context.Context, offset, length int64) error

// Arrival is a partial file that is being filled from elsewhere, as by a download.
// Until it is completed or removed, also after a restart, nobody else can write or
// move it, and a part that has not been written is waited for, never read as zeros.
type Arrival[Ino, Range any] interface {
	// These are a tree.File's.
	ReadAtContext(ctx context.Context, dst []byte, offset int64) (int, error)
	WriteAtContext(ctx context.Context, data []byte, offset int64) (int, error)
	Missing() ([]Range, error)
	Release()
	Close() error

	// Ino is the file's number.
	Ino() Ino
	// Removed closes when the file loses its name.
	Removed() <-chan struct{}
	// Complete makes it an ordinary file with these permission bits and this name, in one step.
	// It returns the file that had the name, or 0. ENOENT means that the arrival was removed, or the folder.
	Complete(folder Ino, name string, mode uint32) (replaced Ino, err error)
	// Leave makes it an ordinary partial file, where it is.
	Leave() error
	// Remove takes the file's name away, unless that is done.
	Remove() error
}
