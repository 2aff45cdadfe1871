package tiering

import (
	"io/fs"
	"net/http"
	"os"
	"strings"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

const sendingStopped = "sending has stopped"

func TestFirstMountErrorsWriteNothing(t *testing.T) {
	m, server := startReleaseOnS3(t)
	m.Unmount()
	server.Plant(t, "photos/cat.jpg", "meow")
	h.Write(t, m.Home+"/wrong.key", []byte("not the secret"))
	h.Write(t, mkdir(t, m.Home+"/documents")+"/letter", []byte("dear"))
	before := server.Objects(t)
	for _, c := range []struct {
		name, message string
		faults        s3test.Faults
		flags         []string
	}{
		{"missing bucket", "does not exist", healthy, []string{"--remote", "s3://missing/p?endpoint=" + server.Endpoint()}},
		{"refused credentials", "credentials", refusing, []string{"--remote", server.URL("new")}},
		{"wrong secret", "secret", healthy, []string{"--key-file", m.Home + "/wrong.key"}},
		{"foreign prefix", "other files", healthy, []string{"--remote", server.URL("photos")}},
		{"foreign folder", "other files", healthy, []string{"--remote", m.Home + "/documents"}},
	} {
		t.Log(c.name)
		server.SetFaults(c.faults)
		fresh := m.NewMount("refused", m.Flags...)
		fresh.TryStart(c.flags...).Want(t, 1, c.message)
		for _, path := range []string{fresh.CacheDir, fresh.Dir} {
			_, err := os.Stat(path)
			h.WantError(t, c.name+": "+path, err, fs.ErrNotExist)
		}
		wantUnchanged(t, c.name+": the bucket", server.Objects(t), before)
	}
	h.Equal(t, "the foreign folder", strings.Join(h.Names(t, m.Home+"/documents"), " "), "letter")
}

func TestAnotherStoresRemoteIsRefused(t *testing.T) {
	m, remote := startOnFolder(t)
	put(m, h.MiB, "a")
	m.Unmount()
	other := m.NewMount("other") // with the same secret
	theirs := mkdir(t, m.Home+"/theirs")
	other.Start("--remote", theirs)
	other.Unmount()
	before := h.Contents(t, theirs)
	m.TryStart("--remote", theirs).Want(t, 1, "another store")
	wantUnchanged(t, "their remote", h.Contents(t, theirs), before)

	m.Shell("mv remote ours; mv theirs remote")
	m.TryStart().Want(t, 1, "another store")
	wantUnchanged(t, "their remote in our place", h.Contents(t, remote), before)
	m.Start("--remote", m.Home+"/ours")
	m.WantPut(h.MiB, "a")
}

func TestRolledBackRemoteIsRefused(t *testing.T) {
	m, remote := startOnFolder(t)
	m.ExpectLog(sendingStopped)
	put(m, h.KiB, "old")
	m.Sync()
	m.Shell("cp -a remote backup")
	put(m, h.KiB, "new")
	m.Sync()
	m.Shell("mv remote latest; mv backup remote")
	before := h.Contents(t, remote)
	put(m, h.KiB, "unsent")
	m.Larder("sync", m.Dir).Want(t, 1, "rolled back")
	m.UnmountWith(exitUnsent)
	m.TryStart().Want(t, 1, "rolled back")
	wantUnchanged(t, "the remote", h.Contents(t, remote), before)

	m.Shell("rm -r remote; mv latest remote")
	m.Start()
	moveToFresh(m).WantPut(h.KiB, "old", "new", "unsent")
}

func TestCacheThatIsBehindCatchesUpAtMount(t *testing.T) {
	m, _ := startReleaseOnS3(t)
	put(m, h.MiB, "d/kept", "d/rewritten", "d/removed")
	other := moveToFresh(m)
	put(other, 100*h.KiB, "d/rewritten", "d/added")
	remove(t, other.Path("d/removed"))
	gcNow(other) // the commits that m lacks are emptied
	put(other, 100*h.KiB, "d/after gc")
	want := h.Snapshot(t, other.Path("d"))
	other.Unmount()

	m.Start()
	wantState(m, "cached", "d/kept")
	h.WantSnapshot(t, m.Path("d"), want)
	put(m, h.KiB, "d/back")
	m.Unmount()
	other.Start()
	other.WantPut(h.KiB, "d/back")
}

func TestLoserOfACommitNumberMergesAndSendsNoPackTwice(t *testing.T) {
	m, server := startOnS3(t)
	putAbsent(m, h.MiB, "d/shared")
	winner := startFresh(m)
	gate := holdRequests(server, isCommit, 0)
	put(m, h.MiB, "d/loser's")
	gate.await(t)
	server.SetFaults(healthy)
	put(winner, h.MiB, "d/winner's")
	winner.Unmount()
	packs := inFolder(server.Objects(t), "packs")
	server.ResetRequests()
	gate.open()

	m.Sync()
	wantUnchanged(t, "the packs", inFolder(server.Objects(t), "packs"), packs)
	wantBetween(t, "PUTs after the race", server.Requests()[http.MethodPut], 1, 2)
	for _, reader := range []*h.Mount{m, startFresh(m)} {
		reader.WantPut(h.MiB, "d/shared", "d/loser's", "d/winner's")
	}
}
