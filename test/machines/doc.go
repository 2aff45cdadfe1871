// Package machines tests several real mounts on one remote.
package machines
