// Package install tests what users download: the module through "go install", and the files that "make dist" writes.
package install
