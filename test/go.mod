module github.com/larderfs/larder/test

go 1.26.0

replace github.com/larderfs/larder => ../

require (
	github.com/hanwen/go-fuse/v2 v2.12.1
	github.com/larderfs/larder v0.0.0-00010101000000-000000000000
	github.com/rogpeppe/go-internal v1.16.0
	golang.org/x/sys v0.51.0
)

require (
	github.com/dustin/go-humanize v1.1.0 // indirect
	github.com/klauspost/compress v1.21.0 // indirect
	github.com/klauspost/cpuid/v2 v2.0.9 // indirect
	github.com/tidwall/btree v1.8.2 // indirect
	go.etcd.io/bbolt v1.5.1 // indirect
	golang.org/x/crypto v0.61.0 // indirect
	golang.org/x/tools v0.36.0 // indirect
	lukechampine.com/blake3 v1.5.3 // indirect
)
