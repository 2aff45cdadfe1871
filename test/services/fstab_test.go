package services

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

// inOwnSystem runs a script with no HOME, in a mount namespace where root's home is the sandbox's folder "root".
func inOwnSystem(s *h.Sandbox, script string) h.Result {
	s.T.Helper()
	h.NeedRoot(s.T)
	h.NeedTools(s.T, "unshare", "mount.fuse3")
	command := s.Command("unshare", "--mount", "sh", "-exc", `
		mkdir root bin sbin
		mount --bind root ~root
		mount -t tmpfs none /run
		ln -s "$0" bin/larder
		ln -s "$0" sbin/mount.fuse.larder
		`+script, h.ReleaseBinary(s.T))
	command.Env = []string{"PATH=" + s.Home + "/bin:/usr/bin:/bin"}
	return s.Run(command)
}

func TestFstabLine(t *testing.T) {
	for name, install := range map[string]string{
		"the helper is installed":    `mount -t overlay -o "lowerdir=$PWD/sbin:/sbin" none /sbin`,
		"only the binary is on PATH": `mount --bind bin /usr/local/sbin`,
	} {
		t.Run(name, func(t *testing.T) {
			s := h.NewSandbox(t)
			const generic = "defaults,_netdev,nofail,noatime,x-systemd.automount,x-systemd.idle-timeout=1min"
			h.Write(t, s.Home+"/fstab", fmt.Appendf(nil, "%s/remote %[1]s/my\\040data fuse.larder %s,max-size=32MiB 0 0\n", s.Home, generic))
			inOwnSystem(s, install+`
				mkdir 'my data' other
				mount -T fstab "$PWD/my data"
				echo kept > 'my data/file'
				grep '"max_bytes": 33554432' 'my data/.larder/status.json'
				mount -T fstab -a
				test "$(grep -c "$PWD/my.040data " /proc/mounts)" = 1
				larder unmount 'my data'

				mount -t fuse.larder "$PWD/remote" other -o ro,allow_other
				test "$(cat other/file)" = kept
				if touch other/new; then exit 1; fi
				cache=$(findmnt -no SOURCE other)
				umount other
				flock "$cache" true

				if mount -t fuse.larder none other -o max-sise=1G; then exit 1; fi
				echo wrong > wrong.key
				if mount -t fuse.larder "$PWD/remote" other -o "key-file=$PWD/wrong.key"; then exit 1; fi
				test -z "$(ls -A other)"
			`).Want(t, 0, "Back it up now", "Read-only file system", `the nearest is "max-size"`, "wrong.key. Give its secret")
			h.Equal(t, "keys in root's home", len(h.Names(t, s.Home+"/root/.config/larder")), 1)
		})
	}
}

func TestFstabLineOfAnOrdinaryUser(t *testing.T) {
	h.NeedTools(t, "setpriv", "fusermount3")
	s := h.NewSandbox(t)
	inOwnSystem(s, `
		mount --bind bin /usr/local/sbin
		mknod -m 666 /run/fuse c 10 229
		mount --bind /run/fuse /dev/fuse
		mkdir -p etc home/mnt
		chown -R 65534:65534 home
		echo "someone:x:65534:65534::$PWD/home:/bin/sh" > etc/passwd
		echo "none $PWD/home/mnt fuse.larder noauto,user,exec 0 0" > etc/fstab
		mount -t overlay -o "lowerdir=$PWD/etc:/etc" none /etc
		setpriv --reuid 65534 --regid 65534 --clear-groups sh -exc '
			mount "$PWD/home/mnt"
			echo kept > home/mnt/file
			larder unmount home/mnt
			mount "$PWD/home/mnt"
			test "$(cat home/mnt/file)" = kept
			larder unmount home/mnt'
	`).Want(t, 0, s.Home+"/home/.config/larder/key")
}

// helper returns the program that mount(8) runs.
func helper(s *h.Sandbox) string {
	link := filepath.Join(s.Home, "mount.fuse.larder")
	h.Check(s.T, os.Symlink(s.Binary, link))
	return link
}

func TestHelperRefusesWhatItCannotDo(t *testing.T) {
	m := h.New(t)
	program := helper(m.Sandbox)
	for arguments, want := range map[string]string{
		"none -o remount,ro":        "unmount it",
		"none -o foreground":        "must return",
		"none -o max-size":          "needs a value",
		"none -o max-size=lots":     "not a size",
		`none -o cache-dir="a,b`:    "not closed",
		"backups":                   "is no remote",
		"/srv/one -o remote=/other": "both name the remote",
	} {
		args := strings.Fields(arguments)
		m.Run(m.Command(program, append([]string{args[0], m.Dir}, args[1:]...)...)).Want(t, 2, want)
	}
	m.Run(m.Command(program, "none", m.Dir, "-sfn", "-o", "rw,noexec,strange", "-t", "fuse.larder")).
		Want(t, 0, "noexec has no effect", "strange has no effect")
	h.Equal(t, "names in the home folder", fmt.Sprint(h.Names(t, m.Home)), "[mount.fuse.larder]")
}

func TestHelperReturnsWhateverTheConfigFileSays(t *testing.T) {
	m := h.New(t)
	m.CacheDir = m.Home + "/with, comma"
	h.Write(t, m.Home+"/larder.toml", []byte("foreground = true\n"))
	m.Run(m.Command(helper(m.Sandbox), "larder", m.Dir, "-o", `rw,config=larder.toml,cache_dir="`+m.CacheDir+`"`)).Want(t, 0)
	m.Adopt()
	h.Equal(t, "the cache folder", m.Status().CacheDir, m.CacheDir)
}

// While systemd waits for the mount behind an automount point, the kernel blocks every other process group there.
func TestDaemonLeavesItsCallersGroupOnlyOnceMounted(t *testing.T) {
	m, server := newOnS3(t)
	starting, seen := make(chan struct{}), make(chan struct{})
	holdFirstPut := sync.OnceFunc(func() {
		close(starting)
		<-seen
	})
	server.SetFaults(s3test.Faults{Intercept: func(w http.ResponseWriter, r *http.Request, s3 http.Handler) {
		if r.Method == http.MethodPut {
			holdFirstPut()
		}
		s3.ServeHTTP(w, r)
	}})
	command := m.Command(m.Binary, m.Args()...)
	wait := m.Background(command)
	release := sync.OnceFunc(func() { close(seen) })
	defer release()
	h.Eventually(t, func() error {
		select {
		case <-starting:
			return nil
		default:
			return os.ErrDeadlineExceeded
		}
	})
	daemon, err := strconv.Atoi(strings.TrimSpace(m.Shell(fmt.Sprintf("grep -ls '^PPid:.%d$' /proc/[0-9]*/status | cut -d/ -f3", command.Process.Pid))))
	h.Check(t, err)
	group, err := unix.Getpgid(daemon)
	h.Check(t, err)
	h.Equal(t, "the daemon's group while it starts", group, unix.Getpgrp())
	release()
	wait().Want(t, 0)
	m.Adopt()
	session, err := unix.Getsid(daemon)
	h.Check(t, err)
	h.Equal(t, "the daemon's session once mounted", session, daemon)
}
