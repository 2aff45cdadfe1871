package tiering

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

func TestPasswdRewritesNoData(t *testing.T) {
	m, server := startReleaseOnS3(t)
	put(m, 2*h.MiB, "a")
	m.Sync()
	defaultKey, newKey := m.Home+"/config/larder/key", m.Home+"/new.key"
	oldSecret, packs := h.Read(t, defaultKey), inFolder(server.Objects(t), "packs")
	h.Write(t, newKey, []byte("the second secret\n"))
	m.Larder("passwd", m.Dir, "--key-file", newKey).Want(t, 0, "revoke")
	wantUnchanged(t, "the packs", inFolder(server.Objects(t), "packs"), packs)
	h.WantContent(t, defaultKey, oldSecret)
	m.Unmount()

	fresh := newFresh(m)
	fresh.TryStart().Want(t, 1, "secret")
	m.TryStart().Want(t, 1, "secret")
	fresh.Start("--key-file", newKey)
	fresh.WantPut(2*h.MiB, "a")

	m.Env = append(s3test.Env(), "LARDER_NEW_PASSPHRASE=the third secret")
	server.SetFaults(refusing)
	m.Larder("passwd", fresh.Dir).Want(t, 1, "refused")
	server.SetFaults(healthy)
	m.Larder("passwd", fresh.Dir).Want(t, 0)
	fresh.Unmount()
	m.Env = append(s3test.Env(), "LARDER_PASSPHRASE=the third secret")
	m.Start() // its own header has the second
	m.WantPut(2*h.MiB, "a")
}

func TestNothingReadableIsStoredOrShown(t *testing.T) {
	const marker, passphrase, place = "PLANTED-zq7", "open sesame 1234", "hidden-prefix"
	server := s3test.Start(t)
	m := newLocal(t, "--log-level", "debug", "--remote", server.URL(place))
	m.Env = append(m.Env, "LARDER_PASSPHRASE="+passphrase)
	shown := m.Start().Output
	folder := marker + "-folder"
	put(m, h.MiB, folder+"/"+marker)
	noise := h.Random(folder+"/"+marker, h.MiB) // compression alone would not hide this
	h.Write(t, m.Path(folder+"/tiny"), []byte(marker))
	h.Write(t, m.Path("partial/"+marker), []byte(strings.Repeat(marker, 10_000)))
	h.Check(t, unix.Symlink(marker+"-target", m.Path(folder+"/link")))
	h.Check(t, unix.Setxattr(m.Path(folder), "user."+marker, []byte(marker+"-value"), 0))
	m.Sync()
	m.Larder("gc", m.Dir).Want(t, 0)
	onPaths(m, "evict", folder).Want(t, 0)

	server.SetFaults(refusing) // its replies quote the access key
	shown += onPaths(m, "pin", folder).Want(t, 1).Output
	awaitOffline(m, "refused")
	shown += m.Larder("status", m.Dir).Want(t, 0).Output + m.Larder("status", "--json", m.Dir).Want(t, 0).Output
	server.SetFaults(healthy)
	onPaths(m, "warm", folder).Want(t, 0)
	m.Kill()

	credentials := []string{s3test.AccessKey, s3test.SecretKey, passphrase}
	private := append([]string{marker, string(noise[:15]), string(noise[500_000:][:15]), strings.TrimPrefix(server.Endpoint(), "http://")}, credentials...)
	h.WantHidden(t, "in what is shown", map[string][]byte{"the output": []byte(shown)}, credentials...)
	cache := h.Contents(t, m.CacheDir)
	h.Equal(t, "the log tells of the outage", strings.Contains(string(cache["larder.log"]), "offline"), true)
	h.Equal(t, "the search covered the cache", h.WantHidden(t, "in the cache", cache, append(private, place)...) > h.MiB, true)
	h.Equal(t, "the search covered the remote", h.WantHidden(t, "on the remote", server.Objects(t), private...) > h.MiB, true)
}
