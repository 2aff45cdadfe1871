package device

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/internal/fusermount"
)

// newServer is replaced by a test.
var newServer = fuse.NewServer

// Start returns once the mount is usable. The channel closes when it has ended, and no request is under way.
// The server that the handlers' Init gets is for notifications only.
func Start(dir string, handlers fuse.RawFileSystem, o *fuse.MountOptions) (ended <-chan struct{}, err error) {
	fd, err := mountDirectly(dir, o)
	if err != nil {
		if fd, err = mountThroughHelper(dir, o); err != nil {
			return nil, err
		}
	}
	server, err := newServer(handlers, fmt.Sprintf("/dev/fd/%d", fd), o) // it greets the kernel, and owns fd
	if err == nil {
		err = unix.SetNonblock(fd, true)
	}
	if err != nil {
		return nil, errors.Join(err, fusermount.Unmount(dir, true))
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		serve(fd, fuse.NewProtocolServer(handlers, o), o)
		server.Serve() // it finds the connection ended, and closes it
	}()
	return done, nil
}

func kernelOptions(o *fuse.MountOptions) []string {
	options := append([]string{fmt.Sprint("max_read=", o.MaxWrite)}, o.Options...)
	if o.AllowOther {
		options = append(options, "allow_other")
	}
	return options
}

func mountDirectly(dir string, o *fuse.MountOptions) (int, error) {
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	options := fmt.Sprintf("fd=%d,rootmode=%o,user_id=%d,group_id=%d,%s",
		fd, unix.S_IFDIR, os.Geteuid(), os.Getegid(), strings.Join(kernelOptions(o), ","))
	if err := unix.Mount(o.FsName, dir, "fuse."+o.Name, o.DirectMountFlags, options); err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

// mountThroughHelper has fusermount3 mount, and hand the device over through a socket.
func mountThroughHelper(dir string, o *fuse.MountOptions) (int, error) {
	helper, err := fusermount.Find()
	if err != nil {
		return 0, err
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	ours, theirs := os.NewFile(uintptr(pair[0]), ""), os.NewFile(uintptr(pair[1]), "")
	defer ours.Close()
	defer theirs.Close()
	source := strings.NewReplacer(`\`, `\\`, `,`, `\,`).Replace(o.FsName)
	options := append(kernelOptions(o), "noatime", "fsname="+source, "subtype="+o.Name)
	command := exec.Command(helper, "-o", strings.Join(options, ","), "--", dir)
	command.Env, command.ExtraFiles = []string{"_FUSE_COMMFD=3"}, []*os.File{theirs}
	if output, err := command.CombinedOutput(); err != nil {
		return 0, fmt.Errorf("%s (%w)", strings.TrimSpace(string(output)), err)
	}
	return receiveDescriptor(pair[0])
}

func receiveDescriptor(socket int) (int, error) {
	control := make([]byte, unix.CmsgSpace(4))
	_, length, _, _, err := unix.Recvmsg(socket, make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC|unix.MSG_DONTWAIT)
	if err == nil {
		if messages, _ := unix.ParseSocketControlMessage(control[:length]); len(messages) == 1 {
			if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) == 1 {
				return fds[0], nil
			}
		}
	}
	return 0, errors.Join(errors.New("fusermount3 did not hand the device over"), err)
}
