// Package device mounts a filesystem, and carries requests between the kernel and go-fuse.
//
// Work on small files is a chain of round trips, and most of each goes into
// waking a sleeping core. So on Linux one thread reads, answers, and then looks
// for the next request for a moment before it sleeps. Others join it only for
// work that is large, slow, or comes from several threads.
package device
