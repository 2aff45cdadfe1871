package index

import "golang.org/x/sys/unix"

// mapAhead maps the pages that verifying is about to read anyway. Else nearly every lookup in a large file would fault.
func (ix *Index) mapAhead() {
	const most = 2 << 30
	// bbolt's advice, which is restored last, would have them read and mapped one by one.
	for _, advice := range []uintptr{unix.MADV_NORMAL, unix.MADV_POPULATE_READ, unix.MADV_RANDOM} {
		// Old kernels refuse to populate, which only costs time.
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, ix.db.Info().Data, uintptr(min(ix.fileSize, most)), advice)
	}
}
