package tree

import (
	"hash/maphash"
	"slices"

	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
)

// footprint is what a commit changes and relies on. A commit that lost its
// number can take a later one as it is, if the winners have kept clear of that.
type footprint struct {
	traces []uint64
	sorted bool
}

type traceKind int

const (
	changesInode traceKind = iota
	usesFolder
	deletesInode
	claimsName
	movesFolder
	namesChunk
	placesChunk
)

type trace struct {
	kind traceKind
	id   record.ID
	name string
	at   pack.Range
}

var traceSeed = maphash.MakeSeed()

// eachTrace tells what an item does.
func eachTrace(item record.Item, visit func(trace)) {
	chunk := func(c pack.Chunk) {
		visit(trace{kind: namesChunk, name: string(c.Sum[:])})
		visit(trace{kind: placesChunk, name: string(c.Sum[:]), at: c.Range()})
	}
	switch node := item.Node; {
	case item.Gone != nil:
		visit(trace{kind: changesInode, id: *item.Gone})
		visit(trace{kind: deletesInode, id: *item.Gone})
	case item.Moved != nil:
		chunk(*item.Moved)
	case node.Scope != record.All:
		visit(trace{kind: usesFolder, id: node.ID})
	default:
		visit(trace{kind: changesInode, id: node.ID})
		// A new folder has all stamps, and cannot be part of a cycle.
		if isFolderNode(node) && node.Stamps[record.Names] != node.Stamps[record.Content] {
			visit(trace{kind: movesFolder})
		}
		for _, name := range node.Names {
			visit(trace{kind: usesFolder, id: name.Folder})
			visit(trace{kind: claimsName, id: name.Folder, name: name.Name})
		}
		for _, slot := range node.Slots {
			for _, c := range slot.Chunks {
				chunk(c)
			}
		}
	}
}

func (f *footprint) add(item record.Item) {
	eachTrace(item, func(t trace) { f.traces = append(f.traces, maphash.Comparable(traceSeed, t)) })
}

func (f *footprint) has(t trace) bool {
	if !f.sorted {
		slices.Sort(f.traces)
		f.sorted = true
	}
	_, found := slices.BinarySearch(f.traces, maphash.Comparable(traceSeed, t))
	return found
}

// clashes says whether another machine's item gets in the way.
func (f *footprint) clashes(item record.Item) (clash bool) {
	eachTrace(item, func(t trace) {
		switch t.kind {
		case usesFolder:
			t.kind = deletesInode
		case deletesInode:
			t.kind = usesFolder
		case namesChunk:
			return
		case placesChunk:
			if f.has(t) {
				return
			}
			t = trace{kind: namesChunk, name: t.name}
		default:
		}
		clash = clash || f.has(t)
	})
	return clash
}
