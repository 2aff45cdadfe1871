package harness

import (
	"slices"
	"time"
)

// Seconds is how long some work takes.
func Seconds(work func()) float64 {
	start := time.Now()
	work()
	return time.Since(start).Seconds()
}

// Median is the middle one of some values.
func Median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
