package cache

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

// BenchmarkLookup finds random objects by name in a freshly opened store.
func BenchmarkLookup(b *testing.B) {
	name := func(i int) string { return fmt.Sprintf("%d/%d", i/1000, i) }
	for _, count := range []int{10_000, 1_000_000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			dir, options := b.TempDir(), Options{Secret: []byte("secret")}
			s := open(b, dir, options)
			for i := range count {
				must(b, s.Put(name(i), strings.NewReader(name(i))))
			}
			must(b, s.Close())
			s = open(b, dir, options)
			must(b, s.tree.Reclaim()) // waits for the check of the index
			for b.Loop() {
				if state, err := s.State(name(rand.IntN(count))); state != Cached {
					b.Fatal(state, err)
				}
			}
		})
	}
}
