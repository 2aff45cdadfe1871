package mounts

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/internal/fusermount"
)

// List returns all Larder mounts, the oldest first.
func List() ([]Mount, error) {
	table, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return nil, fmt.Errorf("reading the table of mounts: %w", err)
	}
	return parse(string(table)), nil
}

// parse reads lines of: id parent device root point options [tags…] - type source options.
func parse(table string) (found []Mount) {
	for line := range strings.Lines(table) {
		before, after, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " - ")
		place, what := strings.Split(before, " "), strings.Split(after, " ")
		if len(place) < 5 || len(what) < 3 || what[0] != "fuse."+fusermount.Subtype {
			continue
		}
		m := Mount{Point: unescape(place[4]), CacheDir: unescape(what[1])}
		for option := range strings.SplitSeq(what[2], ",") {
			if id, ok := strings.CutPrefix(option, "user_id="); ok {
				m.Owner, _ = strconv.Atoi(id) // the kernel writes a number
			}
		}
		found = append(found, m)
	}
	return found
}

var escaped = regexp.MustCompile(`\\[0-3][0-7]{2}`)

func unescape(field string) string {
	return escaped.ReplaceAllStringFunc(field, func(octal string) string {
		return string([]byte{(octal[1]-'0')<<6 | (octal[2]-'0')<<3 | (octal[3] - '0')})
	})
}

func isDead(statfsErr error) bool {
	return errors.Is(statfsErr, unix.ENOTCONN) || errors.Is(statfsErr, unix.ECONNABORTED)
}
