package device

import "github.com/hanwen/go-fuse/v2/fuse"

// Start returns once the mount is usable. The channel closes when it has ended, and no request is under way.
func Start(dir string, handlers fuse.RawFileSystem, o *fuse.MountOptions) (ended <-chan struct{}, err error) {
	server, err := fuse.NewServer(handlers, dir, o)
	if err != nil {
		return nil, err
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		server.Serve()
	}()
	if err := server.WaitMount(); err != nil {
		_ = server.Unmount() // the first error is the one to tell
		return nil, err
	}
	return done, nil
}
