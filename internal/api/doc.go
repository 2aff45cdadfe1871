// Package api holds the listing of all exported names, which are kept for good, and the test that pins it.
package api
