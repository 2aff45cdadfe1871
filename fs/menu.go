package fs

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/larderfs/larder/cache/view"
)

// The folders that hold sources.
const (
	Origins = "origins"
	Pages   = "pages"
	Queries = "queries"
)

const (
	ownFolder  = ".larder"
	statusName = "status.json"
)

var reservedFolders = []string{Origins, Pages, Queries, ownFolder}

// menu is a reserved folder. It holds sources, or else its one file.
type menu struct {
	sources  map[string]view.Source
	fileName string
	render   func() ([]byte, error)
	lastSize atomic.Int64
}

func (f *FS) newMenus() map[string]*menu {
	return map[string]*menu{
		ownFolder: {fileName: statusName, render: f.renderStatus},
		Origins: withReadme("origins/ is for existing buckets, folders and web servers, shown read-only through the cache.",
			"--origin photos=s3://BUCKET/PREFIX", "[origins.photos]"),
		Pages: withReadme("pages/ is for paged data, shown as one JSON file a page.",
			"--pages tickets=https://api.example.com/tickets", "[pages.tickets]"),
		Queries: withReadme("queries/ is for MongoDB queries saved as files, with their cached answers beside them.",
			"--queries shop=mongodb://HOST/DB", "[queries.shop]"),
	}
}

func withReadme(purpose, flag, table string) *menu {
	_, source, _ := strings.Cut(flag, "=")
	text := fmt.Appendf(nil, "%s\n\nEach source is a folder here, named when mounting:\n\n    larder mount DIR %s\n\n"+
		"or in the file that --config names:\n\n    %s\n    source = %q\n", purpose, flag, table, source)
	m := &menu{sources: map[string]view.Source{}, fileName: "README", render: func() ([]byte, error) { return text, nil }}
	m.lastSize.Store(int64(len(text)))
	return m
}

// Show adds a source as folder/name, where folder is [Origins], [Pages] or [Queries].
// It comes before [FS.Mount], and [FS.Close] closes the source.
func (f *FS) Show(folder, name string, source view.Source) error {
	m := f.menus[folder]
	switch {
	case m == nil || m.sources == nil:
		return fmt.Errorf("%q holds no sources", folder)
	case !view.IsName(name):
		return fmt.Errorf("%q cannot be the name of a folder", name)
	case m.sources[name] != nil:
		return fmt.Errorf("%s/%s is already shown", folder, name)
	}
	m.sources[name] = source
	return nil
}

// Source returns what is shown as folder/name, or nil.
func (f *FS) Source(folder, name string) view.Source {
	if m := f.menus[folder]; m != nil {
		return m.sources[name]
	}
	return nil
}

func (m *menu) Stat(_ context.Context, name string) (view.Info, error) {
	if name != m.fileName || len(m.sources) > 0 {
		return view.Info{}, syscall.ENOENT
	}
	return view.Info{Name: name, Size: m.lastSize.Load()}, nil
}

func (m *menu) List(context.Context, string) (entries []view.Info, _ error) {
	if len(m.sources) == 0 {
		return []view.Info{{Name: m.fileName}}, nil
	}
	for _, name := range slices.Sorted(maps.Keys(m.sources)) {
		entries = append(entries, view.Info{Name: name, Folder: true})
	}
	return entries, nil
}

func (m *menu) Open(_ context.Context, name string) (view.File, error) {
	content, err := m.render()
	m.lastSize.Store(int64(len(content)))
	return view.Bytes(view.Info{Name: name}, content), err
}

func (*menu) Close() error { return nil }
