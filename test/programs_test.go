package test

import (
	"bufio"
	"fmt"
	"strconv"
	"strings"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
)

func makeSourceTree(m *h.Mount) {
	m.Shell("mkdir -p src/a/b src/empty; for i in $(seq 40); do seq $i 2000 >src/a/$i; done; ln -s a/1 src/link; chmod 750 src/a/2")
	h.Write(m.T, m.Home+"/src/a/b/large", h.Random("large", 3*h.MiB))
}

func TestRsync(t *testing.T) {
	h.NeedTools(t, "rsync")
	m := h.Start(t)
	makeSourceTree(m)
	m.Shell("rsync -a src mnt/")
	m.Remount()
	h.Equal(t, "what a second run changes", m.Shell("rsync -a --itemize-changes src mnt/"), "")
	m.Shell("seq 9000 | dd of=src/a/b/large bs=1000 seek=1040 conv=notrunc; truncate -s 10 src/a/3; rsync -ac --inplace --no-whole-file src mnt/")
	m.Remount()
	h.WantSnapshot(t, m.Path("src"), h.Snapshot(t, m.Home+"/src"))
}

func TestGit(t *testing.T) {
	h.NeedTools(t, "git")
	m := h.Start(t)
	makeSourceTree(m)
	m.Shell(`git config --global user.name Test; git config --global user.email test@example.com; git config --global gc.autoDetach false
		git -C src init -q; git -C src add .; git -C src commit -qm one
		git clone -q src mnt/clone; cd mnt/clone; echo more >>a/1; git commit -qam two; git gc -q`)
	m.Remount()
	h.Equal(t, "git's findings", m.Shell("cd mnt/clone; git fsck --strict; git status --short; git log --format=%s"), "two\none\n")
}

func TestSQLiteKeepsCommitsWhenKilled(t *testing.T) {
	h.NeedTools(t, "sqlite3")
	m := h.Start(t)
	m.Shell("sqlite3 mnt/db 'pragma journal_mode=wal; create table t(b)'")
	for _, daemonToo := range []bool{false, true} {
		writer := m.Command("sqlite3", "-bail", "mnt/db")
		writer.Stdin = strings.NewReader(strings.Repeat("insert into t values(randomblob(5000)); select max(rowid) from t;\n", 20_000))
		output, err := writer.StdoutPipe()
		h.Check(t, err)
		h.Check(t, writer.Start())
		lines := bufio.NewScanner(output)
		for range 150 {
			h.Equal(t, "the writer goes on", lines.Scan(), true)
		}
		committed, err := strconv.Atoi(lines.Text())
		h.Check(t, err)
		if daemonToo {
			m.Kill()
		}
		h.Check(t, writer.Process.Kill())
		h.Equal(t, "the writer was cut short", writer.Wait() != nil, true)
		if daemonToo {
			m.Start()
		}
		h.Equal(t, "the database", m.Shell(fmt.Sprintf("sqlite3 mnt/db 'pragma integrity_check; select count(*) >= %d from t'", committed)), "ok\n1\n")
	}
}

func TestVimSaves(t *testing.T) {
	h.NeedTools(t, "vim")
	m := h.Start(t)
	m.Shell(`mkdir mnt/d; cd mnt/d; echo one >f; chmod 640 f
		for copy in yes no; do vim -u NONE -i NONE -Nes -c "set writebackup backupskip= backupcopy=$copy" -c 's/$/ more/' -c wq f; done`)
	m.Remount()
	h.Equal(t, "the folder", m.Shell("cd mnt/d; ls -A; stat -c %a f; cat f"), "f\n640\none more more\n")
}

func TestRunsABinary(t *testing.T) {
	m := h.Start(t)
	m.Shell("cp " + h.ReleaseBinary(t) + " mnt/program")
	m.Remount()
	m.Run(m.Command(m.Path("program"), "--help")).Want(t, 0, "larder mount")
}
