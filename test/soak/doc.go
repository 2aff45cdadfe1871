// Package soak runs mixed work on all five kinds of folder for a long time, with kills and faults. "make soak" runs it.
package soak
