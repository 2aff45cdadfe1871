// Package batch turns the arguments of "larder query" into the queries that they name.
package batch

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/larderfs/larder/cache/query"
	"github.com/larderfs/larder/cmd/larder/internal/config"
	"github.com/larderfs/larder/cmd/larder/internal/mounts"
	"github.com/larderfs/larder/internal/textfile"
)

// Query is a query file, or a file that was named and is of no use.
type Query struct {
	path string
	// listedAt is the list and the line that named it, if any did.
	listedAt string
	// text is set if it had to be read to tell it from a list: a pipe cannot be read twice.
	text []byte
	err  error
}

// Name is what reports call the query.
func (q Query) Name() string { return filepath.Base(q.path) }

// Read returns the query's text, unless it is saved in the collection's folder, whose real path that is.
func (q Query) Read(collection string) (saved bool, text []byte, err error) {
	text, err = q.text, q.err
	if err == nil && text == nil {
		if saved = q.isSavedIn(collection); !saved {
			text, err = textfile.Read(q.path, query.MaxSize)
		}
	}
	if errors.Is(err, fs.ErrNotExist) && isQueryText(q.path) {
		err = errors.New("no such file; save the query in a file, or pipe it in and name /dev/stdin")
	} else if err != nil {
		err = fmt.Errorf("%scannot read %s: %w", q.listedAt, q.path, config.AdviseOnPath(err))
	}
	return saved, text, err
}

func (q Query) isSavedIn(collection string) bool {
	dir, err := filepath.Abs(filepath.Dir(q.path))
	if err != nil || !query.IsQuery(q.Name()) || mounts.RealPath(dir) != collection {
		return false
	}
	info, err := os.Lstat(q.path)
	return err == nil && info.Mode().IsRegular()
}

// Expand replaces each batch list with its queries, and skips results and reports.
// A file that is not where its name says is looked for in the collection's folder.
func Expand(files []string, collection string) (queries []Query) {
	for _, file := range files {
		if query.IsGenerated(file) {
			continue
		}
		if !filepath.IsAbs(file) {
			file = firstPresent(file, filepath.Join(collection, file))
		}
		if strings.HasSuffix(file, ".json") {
			queries = append(queries, Query{path: file})
		} else {
			queries = append(queries, expandFile(file)...)
		}
	}
	return queries
}

// firstPresent returns the first of all if none is.
func firstPresent(paths ...string) string {
	for _, path := range paths {
		if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
			return path
		}
	}
	return paths[0]
}

func expandFile(file string) (queries []Query) {
	saved, err := textfile.Read(file, query.MaxSize)
	var text []byte
	if err == nil {
		text, err = textfile.Decode(saved)
	}
	if err != nil || isQueryText(string(text)) {
		return []Query{{path: file, text: saved, err: err}}
	}
	for i, line := range strings.Split(string(text), "\n") {
		name := strings.TrimSpace(line)
		if name == "" || isComment(name) {
			continue
		}
		if name = unquote(name); !query.IsGenerated(name) {
			path := firstPresent(beside(file, name), beside(file, strings.ReplaceAll(name, `\`, "/")))
			queries = append(queries, Query{path: path, listedAt: fmt.Sprintf("%s, line %d: ", file, i+1)})
		}
	}
	return queries
}

func isComment(line string) bool {
	return strings.HasPrefix(line, "#") || strings.HasPrefix(line, "//")
}

// isQueryText goes by the first line that is not blank or a comment.
func isQueryText(text string) bool {
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" && !isComment(line) {
			return !strings.HasSuffix(line, ".json") && (line[0] == '{' || line[0] == '[' || strings.HasPrefix(line, "/*"))
		}
	}
	return false
}

// unquote undoes what a spreadsheet or "Copy as path" does to a name.
func unquote(name string) string {
	if len(name) > 2 && (name[0] == '"' || name[0] == '\'') && name[len(name)-1] == name[0] {
		return name[1 : len(name)-1]
	}
	return name
}

func beside(list, name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	dir, _ := filepath.Split(list)
	return dir + name // cleaning would change where .. leads after a symbolic link
}
