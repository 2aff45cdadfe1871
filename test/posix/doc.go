// Package posix runs other people's filesystem tests on a mount.
package posix
