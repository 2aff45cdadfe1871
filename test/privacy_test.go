package test

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

func TestCacheFolderHoldsNothingReadable(t *testing.T) {
	const marker, passphrase = "PLANTED-zq7", "open sesame 1234"
	m := h.New(t, "--log-level", "debug", "--max-size", "8MiB")
	m.Env = []string{"LARDER_PASSPHRASE=" + passphrase}
	m.Start()
	dir, noise := m.Path(marker+"-folder"), h.Random("noise", h.MiB) // compression alone would not hide this
	h.Check(t, os.Mkdir(dir, 0o755))
	h.Write(t, dir+"/"+marker+"-file", noise)
	h.Write(t, dir+"/tiny", []byte(marker))
	h.Write(t, m.Path("partial/"+marker), bytes.Repeat([]byte(marker), 10_000))
	h.Check(t, os.Symlink(marker+"-target", dir+"/link"))
	h.Check(t, unix.Setxattr(dir, "user."+marker, []byte(marker+"-value"), 0))
	h.WantError(t, "too large a file", os.WriteFile(dir+"/"+marker, h.Random("large", 9*h.MiB), 0o644), unix.ENOSPC)
	sum := sha256.Sum256(noise)
	h.WantXattr(t, dir+"/"+marker+"-file", "user.larder.sha256", hex.EncodeToString(sum[:]))

	search := func(when string) {
		searched := h.WantHidden(t, when, h.Contents(t, m.CacheDir), marker, passphrase, string(noise[:15]), string(noise[500_000:][:15]), string(sum[:15]))
		h.Equal(t, "the search covered the data", searched > len(noise), true)
	}
	m.Kill()
	search("after a crash")
	m.Start()
	m.Unmount()
	search("after an unmount")
}

func TestCacheKeyAndControlAreTheOwnersAlone(t *testing.T) {
	m := h.New(t)
	m.Shell("umask 0; mkdir mnt.cache; larder " + strings.Join(m.Args(), " "))
	m.Adopt()
	h.Check(t, m.Put("f", h.MiB))
	h.Equal(t, "open to others", m.Shell("find mnt.cache config/larder -perm /077"), "")
	h.Equal(t, "sockets", m.Shell("find mnt.cache -type s -printf %m"), "600")
	m.AsNobody("cat", m.Path("f")).Want(t, 1, "Permission denied")
	for _, command := range []string{"status", "sync", "unmount"} {
		m.AsNobody(m.Binary, command, m.Dir).Want(t, 1, "permission denied")
	}
}

func TestAllowOtherObeysModes(t *testing.T) {
	h.NeedRoot(t)
	m := h.Start(t, "--allow-other")
	m.Shell("cd mnt; echo hello >public; chmod 644 public; touch private; chmod 600 private; mkdir -m 1777 tmp; touch tmp/roots")
	m.AsNobody("cat", "mnt/public").Want(t, 0, "hello")
	m.AsNobody("cat", "mnt/private").Want(t, 1, "Permission denied")
	m.AsNobody("touch", "mnt/new").Want(t, 1, "Permission denied")
	m.AsNobody("rm", "-f", "mnt/tmp/roots").Want(t, 1, "not permitted")
	m.AsNobody("touch", "mnt/tmp/mine").Want(t, 0)
	h.Equal(t, "owner", h.Stat(t, m.Path("tmp/mine")).Uid, h.Nobody)
	m.AsNobody(m.Binary, "unmount", m.Dir).Want(t, 1, "permission denied")
}

// Some machines keep /dev/fuse for root, so the test has a usual one in a mount namespace of its own.
func TestOrdinaryUser(t *testing.T) {
	h.NeedRoot(t)
	h.NeedTools(t, "unshare", "setpriv", "fusermount3")
	s := h.NewSandbox(t)
	h.Check(t, os.Chown(s.Home, h.Nobody, h.Nobody))
	const asRoot = `mkdir dev; mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
		exec setpriv --reuid 65534 --regid 65534 --clear-groups sh -exc "$0"`
	const asUser = `larder mount mnt
		echo kept >mnt/f
		larder sync mnt
		larder unmount mnt
		test ! -e mnt/f
		larder mount mnt
		kill -9 $(sed -n 's/.* pid=\([0-9]*\).*/\1/p' data/larder/*/larder.log | tail -1)
		while stat -f mnt >/dev/null; do :; done
		larder mount mnt
		echo "read: $(cat mnt/f) $(stat -c %u mnt/f)"
		larder unmount mnt`
	s.Run(s.Command("unshare", "--mount", "--propagation", "private", "sh", "-ec", asRoot, asUser)).Want(t, 0, "read: kept 65534")
}
