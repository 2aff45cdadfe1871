package tree

import (
	"context"

	"github.com/larderfs/larder/cache/internal/inner"
)

func init() { inner.Of = func(t any) inner.Tree { return innerTree{t.(*Tree)} } }

// innerTree carries what only the packages below cache/ need, which is no part of the API.
type innerTree struct{ tree *Tree }

var _ inner.Arrivals[Ino, Spec, Range] = innerTree{}

func (i innerTree) Shelf(name string) *inner.Shelf { return i.tree.shelf(name) }
func (i innerTree) Memory() int64                  { return i.tree.options.Memory }

func (i innerTree) StartArrival(
	ctx context.Context, folder Ino, name string, spec Spec, size int64, note []byte, await inner.Await,
) (inner.Arrival[Ino, Range], error) {
	return innerArrival(i.tree.startArrival(ctx, folder, name, spec, size, note, await))
}

func (i innerTree) EachArrival(visit func(path string, ino Ino, note []byte)) error {
	return i.tree.eachArrival(visit)
}

func (i innerTree) ResumeArrival(ino Ino, await inner.Await) (inner.Arrival[Ino, Range], error) {
	return innerArrival(i.tree.resumeArrival(ino, await))
}

// innerArrival keeps a nil pointer out of the interface.
func innerArrival(a *arrival, err error) (inner.Arrival[Ino, Range], error) {
	if err != nil {
		return nil, err
	}
	return a, nil
}
