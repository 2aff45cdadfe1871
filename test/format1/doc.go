// Package format1 opens a store that was frozen at format 1, and checks it whole.
//
// The archive in testdata is never made again: a failure here means that stores
// which users have would not open. It holds a cache that was killed (cache), its
// remote (remote), a cache that has none (local), and the steps that made them.
// Three machines wrote to the remote: pantry, whose cache this is, cellar and attic.
package format1
