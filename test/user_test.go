package test

import (
	"fmt"
	"os"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
)

// Where no udev runs, only root may open /dev/fuse. So the user gets the usual mode in a mount namespace of the test's own.
const asOrdinaryUser = `mkdir dev; mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
exec setpriv --reuid %[1]d --regid %[1]d --clear-groups sh -exc "$0"`

const firstUse = `id -u
larder mount 'my, files' --cache-dir 'a, cache' --remote remote --origin shelf=shelf
trap 'fusermount3 -uz "my, files" 2>/dev/null || true' EXIT
grep 'fuse.larder' /proc/self/mounts | grep "$PWD"
echo flour >'my, files/list'
larder evict 'my, files/list'
cat 'my, files/list' 'my, files/origins/shelf/jar'
chmod 0 'my, files/list'
cat 'my, files/list' || true
larder unmount 'my, files'
larder mount 'my, files' --cache-dir 'a, cache' --read-only
touch 'my, files/new' || true
larder unmount 'my, files'`

func TestOrdinaryUserMounts(t *testing.T) {
	h.NeedRoot(t)
	h.NeedTools(t, "fusermount3", "unshare", "setpriv")
	s := h.NewSandbox(t)
	s.Shell("mkdir shelf; echo honey >shelf/jar")
	h.Check(t, os.Chown(s.Home, h.Nobody, h.Nobody))
	s.Run(s.Command("unshare", "--mount", "sh", "-ec", fmt.Sprintf(asOrdinaryUser, h.Nobody), firstUse)).
		Want(t, 0, "\n65534\n", "user_id=65534", "\nflour\nhoney\n", "Permission denied", "Read-only file system")
}

func TestMountWarnsWhoeverWillBeLockedOut(t *testing.T) {
	h.NeedRoot(t)
	h.NeedTools(t, "fusermount3", "unshare", "setpriv")
	m := h.New(t, "--remote", "remote")
	m.Env = []string{"LARDER_PASSPHRASE=shared", "SUDO_USER=nobody"}
	m.Start().Want(t, 0, "only root can enter this mount; for nobody")
	m.Unmount()

	m.Shell(fmt.Sprintf("chown -R %d .", h.Nobody))
	m.Run(m.Command("unshare", "--mount", "sh", "-ec", fmt.Sprintf(asOrdinaryUser, h.Nobody), "larder mount own --remote remote; larder unmount own")).
		Want(t, 0, "the store belongs to user 0, and you are user 65534")
}
