module github.com/larderfs/larder/test

go 1.26.0

replace github.com/larderfs/larder => ../

require (
	github.com/hanwen/go-fuse/v2 v2.12.1
	github.com/larderfs/larder v0.0.0
	github.com/rogpeppe/go-internal v1.16.0
	golang.org/x/sys v0.51.0
)
