// Package buffer recycles byte slices, so that the data path makes no garbage.
package buffer

import (
	"math/bits"
	"sync"
)

const (
	smallestShift = 9
	largestShift  = 23
)

var pools [largestShift - smallestShift + 1]sync.Pool

// Buffer is a slice on loan. Its bytes are not cleared.
type Buffer struct {
	B    []byte
	pool *sync.Pool
}

// Each class is a little over a power of two, to fit that much data once sealed.
func capacity(class int) int { return 1<<(class+smallestShift) + 1<<(class+smallestShift-5) }

// Get lends a buffer of length n.
func Get(n int) *Buffer {
	class := max(bits.Len(uint(n))-1-smallestShift, 0)
	if n > capacity(class) {
		class++
	}
	if class >= len(pools) {
		return &Buffer{B: make([]byte, n)}
	}
	if b, ok := pools[class].Get().(*Buffer); ok {
		b.B = b.B[:n]
		return b
	}
	return &Buffer{B: make([]byte, n, capacity(class)), pool: &pools[class]}
}

// Release ends the loan.
func (b *Buffer) Release() {
	if b.pool != nil {
		b.pool.Put(b)
	}
}
