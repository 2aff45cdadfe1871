package fs

import (
	"context"
	"path"
	"slices"
	"strings"

	"github.com/larderfs/larder/cache/view"
)

// place is a path of the mount that a source stands behind.
type place struct {
	path   string
	source view.Source
	// inner is the path within the source.
	inner string
}

// placeAt takes a clean path from the mount's root.
func (f *FS) placeAt(path string) (p place, generated bool) {
	folder, rest, _ := strings.Cut(path, "/")
	m := f.menus[folder]
	if m == nil {
		return p, false
	}
	if name, inner, _ := strings.Cut(rest, "/"); m.sources[name] != nil {
		return place{path, m.sources[name], inner}, true
	}
	return place{path, m, rest}, true
}

func (f *FS) placeIn(folder place, name string) place {
	p, _ := f.placeAt(path.Join(folder.path, name))
	return p
}

// stat does not ask a source about its top, so that one which is down still shows.
func (p place) stat(ctx context.Context) (view.Info, error) {
	if p.inner == "" {
		return view.Info{Folder: true}, nil
	}
	return p.source.Stat(ctx, p.inner)
}

func (p place) list(ctx context.Context) ([]view.Info, error) {
	entries, err := p.source.List(ctx, p.inner)
	return slices.DeleteFunc(slices.Clone(entries), func(e view.Info) bool { return !view.IsName(e.Name) }), err
}
