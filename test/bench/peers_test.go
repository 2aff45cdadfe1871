package bench

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

const (
	larderName = "Larder"
	floorName  = "floor"
	secret     = "benchmark"
	// The longest that one piece of work may take.
	patience = 20 * time.Minute
)

// A volume is a filesystem that mounts at mnt in its sandbox, and keeps all else under state.
type volume struct {
	mount, unmount func()
	// send returns once all is on the remote.
	send func()
	// dropCache is called while it is unmounted.
	dropCache func()
}

// A contender makes an empty volume: on S3 if there is a server, else on a folder.
type contender struct {
	name, program string
	takesS3       bool
	create        func(m *h.Mount, server *s3test.Server) volume
}

var contenders = []contender{
	{larderName, "", true, createLarder},
	{"gocryptfs", "gocryptfs", false, createGocryptfs},
	{"rclone", "rclone", true, createRclone},
	{"JuiceFS", "juicefs", true, createJuiceFS},
	{floorName, "", false, createFloor},
}

// title is empty for a peer that is not installed.
func (c contender) title() string {
	if c.program == "" {
		return c.name
	}
	output, err := exec.Command(c.program, "--version").Output()
	if err != nil {
		return ""
	}
	own, _, _ := strings.Cut(string(output), ";") // gocryptfs goes on to its libraries' versions
	return c.name + " " + cmp.Or(regexp.MustCompile(`\d+\.\d+(\.\d+)?`).FindString(own), "of unknown version")
}

func createLarder(m *h.Mount, server *s3test.Server) volume {
	m.CacheDir, m.Flags = m.Home+"/state/cache", []string{"--remote", m.Home + "/state/remote"}
	if server != nil {
		m.Flags[1] = server.URL("larder")
	}
	return volume{func() { m.Start() }, m.Unmount, func() { shell(m, "larder sync mnt") }, func() { shell(m, "rm -r state/cache") }}
}

func createGocryptfs(m *h.Mount, _ *s3test.Server) volume {
	shell(m, "mkdir state/cipher; echo "+secret+" >state/password; gocryptfs -q -init -scryptn 10 -passfile state/password state/cipher")
	return inForeground(m, "gocryptfs -q -fg -noprealloc -kernel_cache -passfile state/password state/cipher mnt")
}

func createRclone(m *h.Mount, server *s3test.Server) volume {
	below, delay := m.Home+"/state/remote", "5s"
	if server != nil {
		below, delay = "s3:"+s3test.Bucket+"/rclone", "1s"
	}
	config := fmt.Sprintf("[crypt]\ntype = crypt\nremote = %s\npassword = %s", below, shell(m, "rclone obscure "+secret))
	if server != nil {
		config += "[s3]\ntype = s3\nprovider = Other\nenv_auth = true\nno_check_bucket = true\nendpoint = " + server.Endpoint() + "\n"
	}
	h.Write(m.T, m.Home+"/state/rclone.conf", []byte(config))
	socket := m.Home + "/state/rc"
	v := inForeground(m, "rclone mount crypt: mnt --config state/rclone.conf --cache-dir state/cache --vfs-cache-mode full "+
		"--transfers 32 --attr-timeout 1h --dir-cache-time 1h --vfs-write-back "+delay+" --rc --rc-no-auth --rc-addr unix://"+socket)
	v.send = func() {
		// It queues a file at the kernel's release, which comes after close returns. Its own delay outlasts this wait.
		time.Sleep(500 * time.Millisecond)
		await(m, func() bool { return rcloneUploads(m, socket) == 0 })
	}
	return v
}

func rcloneUploads(m *h.Mount, socket string) int {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	}}}
	reply, err := client.Post("http://localhost/vfs/stats", "application/json", strings.NewReader("{}"))
	h.Check(m.T, err)
	defer reply.Body.Close()
	var stats struct {
		DiskCache struct{ UploadsInProgress, UploadsQueued int }
	}
	h.Check(m.T, json.NewDecoder(reply.Body).Decode(&stats))
	return stats.DiskCache.UploadsInProgress + stats.DiskCache.UploadsQueued
}

func createJuiceFS(m *h.Mount, server *s3test.Server) volume {
	storage, metadata := "file --bucket "+m.Home+"/state/remote/", "sqlite3://"+m.Home+"/state/metadata"
	if server != nil {
		storage = fmt.Sprintf("minio --bucket %s/%s --access-key %s --secret-key %s", server.Endpoint(), s3test.Bucket, s3test.AccessKey, s3test.SecretKey)
	}
	shell(m, "openssl genrsa -out state/key.pem 2048; juicefs format --no-agent --trash-days 0 --encrypt-rsa-key state/key.pem --storage "+
		storage+" "+metadata+" juicefs")
	v := inForeground(m, "juicefs mount --no-agent --no-syslog --no-usage-report --metrics 127.0.0.1:0 --backup-meta 0 --writeback --max-uploads 32 "+
		"--attr-cache 3600 --entry-cache 3600 --dir-entry-cache 3600 --open-cache 3600 --cache-dir "+m.Home+"/state/cache "+metadata+" "+m.Dir)
	v.send = func() {
		staging, err := filepath.Glob(m.Home + "/state/cache/*/rawstaging")
		h.Check(m.T, err)
		for _, dir := range staging {
			await(m, func() bool { return holdsNoFile(dir) })
		}
	}
	return v
}

func holdsNoFile(dir string) bool {
	return filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			return fs.ErrExist
		}
		return nil
	}) == nil
}

// inForeground is a peer that serves mnt as a child of this process.
func inForeground(m *h.Mount, commandLine string) volume {
	var wait func() h.Result
	return volume{
		mount: func() {
			wait = m.Background(command(m, "exec "+commandLine))
			await(m, m.Mounted)
			shell(m, "ls mnt")
		},
		unmount: func() {
			await(m, func() bool { return m.Run(command(m, "fusermount3 -u mnt")).Code == 0 })
			wait()
		},
		send:      func() {},
		dropCache: func() { shell(m, "rm -rf state/cache") },
	}
}

func createFloor(m *h.Mount, _ *s3test.Server) volume {
	var server *fuse.Server
	files := newFloor()
	mount := func() {
		var err error
		server, err = fuse.NewServer(files, m.Dir, &fuse.MountOptions{
			Name: floorName, DirectMount: true, DirectMountFlags: unix.MS_NOATIME | unix.MS_NOSUID | unix.MS_NODEV,
			MaxWrite: h.MiB, MaxBackground: 1024, DisableSplice: true, ExplicitDataCacheControl: true, ExtraCapabilities: fuse.CAP_HANDLE_KILLPRIV_V2,
		})
		h.Check(m.T, err)
		go server.Serve()
		h.Check(m.T, server.WaitMount())
		shell(m, "echo 2048 2>/dev/null >/sys/class/bdi/$(mountpoint -d mnt)/read_ahead_kb || true") // as Larder does, for root
	}
	return volume{mount: mount, unmount: func() { h.Check(m.T, server.Unmount()) }, send: func() {}}
}

// command is a shell script that may take longer than a test's would.
func command(m *h.Mount, script string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	m.T.Cleanup(cancel)
	c := exec.CommandContext(ctx, "sh", "-ec", script)
	c.Dir, c.Env, c.WaitDelay = m.Home, m.Environ(), 5*time.Second
	return c
}

func shell(m *h.Mount, script string) string {
	m.T.Helper()
	return m.Run(command(m, script)).Want(m.T, 0).Output
}

func await(m *h.Mount, done func() bool) {
	m.T.Helper()
	for start := time.Now(); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > patience/4 {
			h.Check(m.T, errors.Join(os.ErrDeadlineExceeded, errors.New("a peer does not finish")))
		}
	}
}
