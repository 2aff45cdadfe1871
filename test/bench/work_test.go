package bench

import (
	"errors"
	"math/rand/v2"
	"time"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

// A row is one figure of the table. target is how many times better than the best peer Larder is to be, or 0.
type row struct {
	name   string
	target float64
}

var (
	copyIn      = row{"`cp` 1 GiB in", 1.2}
	readLarge   = row{"`cat` 1 GiB", 1.5}
	randomReads = row{"20,000 random 4 KiB reads", 1}
	smallWrites = row{"100 MiB in 4 KiB writes", 1.5}
	unpack      = row{"Unpack the Go source tree", 1.5}
	list        = row{"`ls -lR` it", 1.5}
	pack        = row{"`tar -c` it", 1.4}
	remove      = row{"`rm -rf` it", 2}
	syncedWrite = row{"2,000 writes of 4 KiB, each with `fsync`", 0}
	mixed       = row{"4 readers and 4 writers, 128 MiB each", 0}

	sendTree     = row{"S3: the tree, until it is on the remote", 5}
	treeRequests = row{"S3: requests for that", 100}
	sendLarge    = row{"S3: 256 MiB, until it is on the remote", 1.2}
	fetchLarge   = row{"S3: read it from a fresh cache", 1.1}
	fetchFolder  = row{"S3: read the tree's `net` from a fresh cache", 10}

	rows = []row{
		copyIn, readLarge, randomReads, smallWrites, unpack, list, pack, remove, syncedWrite, mixed,
		sendTree, treeRequests, sendLarge, fetchLarge, fetchFolder,
	}
)

// A job measures some rows on an empty volume.
type job struct {
	name string
	onS3 bool
	run  func(*trial)
}

var jobs = []job{
	{"large", false, func(t *trial) {
		t.time(copyIn, "cp large mnt/")
		t.remount()
		t.time(readLarge, "cat mnt/large >/dev/null")
		t.remount()
		t.measure(randomReads, func() { readAtRandom(t.Mount, "large", h.GiB) })
	}},
	{"small", false, func(t *trial) { t.time(smallWrites, "dd if=large of=mnt/small bs=4096 count=25600") }},
	{"tree", false, func(t *trial) {
		t.time(unpack, "tar -xf source.tar -C mnt")
		t.remount()
		t.time(list, "ls -lR mnt/src >/dev/null")
		t.remount()
		t.time(pack, "tar -cf - -C mnt src | cat >/dev/null") // straight to /dev/null, tar would read nothing
		t.remount()
		t.time(remove, "rm -rf mnt/src")
	}},
	{"fsync", false, func(t *trial) { t.measure(syncedWrite, func() { writeAndSync(t.Mount) }) }},
	{"mixed", false, func(t *trial) {
		const copyPart = "dd if=large of=mnt/$i bs=1M count=128 skip=$((i * 128))"
		shell(t.Mount, "for i in 0 1 2 3; do "+copyPart+"; done")
		t.remount()
		t.time(mixed, "for i in 4 5 6 7; do "+copyPart+" & all=\"$all $!\"; cat mnt/$((i - 4)) >/dev/null & all=\"$all $!\"; done; "+
			"for one in $all; do wait $one; done")
	}},
	{"s3tree", true, func(t *trial) {
		t.server.ResetRequests()
		t.measure(sendTree, func() { t.writeAndSend("tar -xf source.tar -C mnt") })
		t.record(treeRequests, float64(t.server.TotalRequests()))
		t.startFresh()
		t.time(fetchFolder, "tar -cf - -C mnt/src net | cat >/dev/null")
	}},
	{"s3large", true, func(t *trial) {
		t.measure(sendLarge, func() { t.writeAndSend("cp medium mnt/") })
		t.startFresh()
		t.time(fetchLarge, "cat mnt/medium >/dev/null")
		shell(t.Mount, "cmp medium mnt/medium")
	}},
}

var distant = s3test.Faults{Latency: 20 * time.Millisecond}

// trial is one job on one volume.
type trial struct {
	*h.Mount
	volume volume
	server *s3test.Server
	record func(row, float64)
}

func (t *trial) measure(r row, work func()) {
	shell(t.Mount, "sync -f .") // not what the last work left to write back
	t.record(r, h.Seconds(work))
}

func (t *trial) time(r row, script string) { t.measure(r, func() { shell(t.Mount, script) }) }

func (t *trial) writeAndSend(script string) {
	shell(t.Mount, script)
	t.volume.send()
}

func (t *trial) stop() {
	t.volume.send()
	t.volume.unmount()
}

func (t *trial) remount() {
	t.stop()
	t.volume.mount()
}

func (t *trial) startFresh() {
	t.stop()
	t.volume.dropCache()
	t.volume.mount()
}

const block = 4 * h.KiB

// withFile passes Go's poller by, which must not touch a mount that this process serves.
func withFile(m *h.Mount, name string, flags int, use func(fd int) error) {
	fd, err := unix.Open(m.Path(name), flags|unix.O_CLOEXEC, 0o644)
	h.Check(m.T, err)
	h.Check(m.T, errors.Join(use(fd), unix.Close(fd)))
}

func readAtRandom(m *h.Mount, name string, size int64) {
	random, dst := rand.New(rand.NewPCG(1, 2)), make([]byte, block)
	withFile(m, name, unix.O_RDONLY, func(fd int) (err error) {
		for i := 0; i < 20_000 && err == nil; i++ {
			_, err = unix.Pread(fd, dst, random.Int64N(size/block)*block)
		}
		return err
	})
}

func writeAndSync(m *h.Mount) {
	data := h.Random("log", 2000*block)
	withFile(m, "log", unix.O_WRONLY|unix.O_CREAT, func(fd int) (err error) {
		for ; len(data) > 0 && err == nil; data = data[block:] {
			if _, err = unix.Write(fd, data[:block]); err == nil {
				err = unix.Fsync(fd)
			}
		}
		return err
	})
}
