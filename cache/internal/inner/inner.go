// Package inner is the side of a tree that only the packages below cache/ see: shelves for
// what can be fetched again, and arrivals for downloads. It is here so that it is free to change.
//
// Package tree imports this one, so its types appear here as any, or as type parameters.
package inner

// Tree is the inner side of a *tree.Tree.
type Tree interface {
	// Shelf returns the shelf of a name.
	Shelf(name string) *Shelf
	// Memory is the tree's limit, within which the owners of shelves fit their buffers.
	Memory() int64
}

// Of takes a *tree.Tree. Package tree sets it. The result is also an [Arrivals].
var Of func(tree any) Tree
