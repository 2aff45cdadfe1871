package daemon

import (
	"errors"
	"os"
	"sync"
)

// logFile is a log that keeps within a size, in two files. It is opened for
// each line: lines are rare, and nothing is created before there is one.
type logFile struct {
	path string
	each int64 // the bound on either file
	mu   sync.Mutex
}

func newLogFile(path string, room int64) *logFile {
	const blocks = 8 << 10
	return &logFile{path: path, each: room/2 - blocks}
}

func (l *logFile) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	kept := line[:min(int64(len(line)), l.each)]
	if err := l.makeRoom(int64(len(kept))); err != nil {
		return 0, err
	}
	file, err := os.OpenFile(l.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return 0, err
	}
	_, err = file.Write(kept)
	return len(line), errors.Join(err, file.Close())
}

func (l *logFile) makeRoom(bytes int64) error {
	older := l.path + ".1"
	if sizeOf(l.path)+bytes > l.each {
		if err := os.Rename(l.path, older); err != nil {
			return err
		}
	}
	if sizeOf(older) > l.each { // written under a higher limit
		return os.Remove(older)
	}
	return nil
}

func sizeOf(path string) int64 {
	if info, err := os.Stat(path); err == nil {
		return info.Size()
	}
	return 0
}
