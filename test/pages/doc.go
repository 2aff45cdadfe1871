// Package pages tests pages/ against servers on loopback: on real mounts, and through the library where many cases are needed.
package pages
