// Package tiering holds the end-to-end tests and benchmarks of mounts that have a remote.
package tiering
