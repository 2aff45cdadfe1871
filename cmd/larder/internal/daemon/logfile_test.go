package daemon

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestLogKeepsWithinItsRoomAndKeepsTheNewest(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	for _, room := range []int64{256 << 10, 64 << 10} { // as after a mount with a lower limit
		log := newLogFile(path, room)
		for i := range 500 {
			line := fmt.Appendf(nil, "%d %s\n", i, strings.Repeat("x", 1000))
			if _, err := log.Write(line); err != nil {
				t.Fatal(err)
			}
			if size := sizeOf(path) + sizeOf(path+".1"); size > room {
				t.Fatalf("the log takes %d bytes of %d", size, room)
			}
			if text, err := os.ReadFile(path); !bytes.HasSuffix(text, line) {
				t.Fatalf("line %d is missing: %v", i, err)
			}
		}
	}
}
