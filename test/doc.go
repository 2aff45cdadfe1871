// Package test holds the end-to-end tests and benchmarks, which run the real binary on real mounts.
package test
