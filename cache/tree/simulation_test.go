package tree

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/cryptotest"
	"time"

	"github.com/larderfs/larder/cache/internal/disk/disktest"
	"github.com/larderfs/larder/cache/internal/pack"
)

var simulationSeeds = flag.Uint64("simulations", 12, "how many seeds TestSimulatedMachines takes")

// version is a file's content as a close left it. Its number is the file's mtime, which tells it without a read.
type version struct {
	content sparse
	digest  string
	// written is the part that its writer did not take over from an earlier version.
	written sparse
}

// unfinished is a file that a machine has open, and has written the first half of.
type unfinished struct {
	*File
	rest, whole sparse
	// spoilt says that the same machine has replaced or deleted it since.
	spoilt bool
	// sent says that a cut has taken the first half, which others may then replace like any version.
	sent bool
}

type simulation struct {
	*rand.Rand
	t        *testing.T
	remote   *fakeRemote
	machines []*machine
	// asleep is the step until which a machine is offline.
	asleep        map[*machine]int
	open, reading map[*machine]*unfinished
	// busy machines are in the middle of publishing.
	busy     map[*machine]bool
	step     int
	versions []version
	// replaced holds the digests of the versions that somebody who saw them has replaced or deleted.
	replaced map[string]bool
	story    []string
}

// The seed also draws all keys and names, so this test runs alone.
func TestSimulatedMachines(t *testing.T) {
	for seed := range seeds(*simulationSeeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			cryptotest.SetGlobalRandom(t, seed)
			s := &simulation{
				Rand: rand.New(rand.NewPCG(seed, 7)), t: t, remote: newFakeRemote(),
				asleep: map[*machine]int{}, open: map[*machine]*unfinished{}, busy: map[*machine]bool{},
				reading: map[*machine]*unfinished{}, replaced: map[string]bool{},
			}
			defer func() {
				if t.Failed() {
					t.Log(strings.Join(s.story, "\n"))
				}
			}()
			for i := range 2 + s.IntN(4) {
				l := &line{fakeRemote: s.remote, retries: i%2 == 0}
				s.machines = append(s.machines, &machine{newStore(t, s.options(l)), l})
			}
			for ; s.step < 250; s.step++ {
				s.act(s.machines[s.IntN(len(s.machines))])
			}
			s.finish()
		})
	}
}

// options gives the next machine a clock that is years off, and may run backwards.
func (s *simulation) options(l *line) Options {
	o, start, pace := l.options(fmt.Sprint("m", len(s.machines))), 1e9+s.Int64N(1e9), s.Int64N(5)-2
	o.clock = func() time.Time { return time.Unix(start+pace*int64(s.step), 0) }
	return o
}

// read opens a file, or closes the one that is open. What was there must not have changed, unless this machine changed it.
func (s *simulation) read(m *machine) error {
	r := s.reading[m]
	if delete(s.reading, m); r == nil {
		name, a := s.pick(m, syscall.S_IFREG)
		v := s.versionOf(a)
		if v == nil {
			return nil
		}
		s.tell(m, "opens", name)
		f, err := m.Open(a.Ino)
		s.reading[m] = &unfinished{File: f, whole: v.content}
		return err
	}
	defer r.Release()
	s.tell(m, "reads its open file")
	want, _ := digest(r.whole, r.whole.size())
	// Only gc's grace period keeps what others have replaced.
	if got, err := digest(r, r.whole.size()); !r.spoilt && got != want && !errors.Is(err, ErrDamaged) && !errors.Is(err, errOutage) {
		return fmt.Errorf("it reads as %s, want %s: %s", got, want, fmt.Sprint(err))
	}
	return nil
}

func (s *simulation) tell(m *machine, what ...any) {
	s.story = append(s.story, strings.TrimSpace(fmt.Sprintln(append([]any{s.step, m.options.Host}, what...)...)))
}

// connect decides what becomes of the requests that follow.
func (s *simulation) connect(m *machine) {
	if s.asleep[m] > s.step {
		s.remote.spoil(down)
		return
	}
	luck, odds := s.Uint64(), []uint64{8, 40, 1000}[s.IntN(3)]
	tries := map[string]uint64{} // by request, since some run side by side
	s.remote.spoil(func(request string) fate {
		tries[request]++
		draw := rand.New(rand.NewPCG(luck+tries[request], uint64(len(request))<<8|uint64(request[len(request)-1])))
		if draw.Uint64N(odds) == 0 || (strings.HasPrefix(request, "create") && draw.Uint64N(odds) < 2) {
			return fate(1 + draw.IntN(3))
		}
		return served
	})
}

func (s *simulation) act(m *machine) {
	s.connect(m)
	m.sim.Before(nil) // other tests watch the limit, which takes half the time
	var err error
	switch draw := s.IntN(100); {
	case draw < 30:
		err = s.write(m)
	case draw < 36:
		err = s.read(m)
	case draw < 60:
		err = s.rearrange(m)
	case draw < 86:
		err = s.exchange(m)
	case draw < 89:
		s.tell(m, "gc")
		grace := time.Duration(s.IntN(4)/3) * time.Hour
		err = s.race(m, func() error { return second(m.Collect(s.t.Context(), CollectOptions{Grace: grace})) })
	case draw < 93:
		s.tell(m, "evict")
		_, err = m.Evict(s.t.Context(), Root)
	case draw < 96:
		s.asleep[m] = s.step + s.IntN(80)
		s.tell(m, "sleeps until", s.asleep[m])
	case draw < 99 || len(s.machines) == 5:
		s.tell(m, "crashes")
		delete(s.open, m)
		delete(s.reading, m)
		m.crash()
	default:
		s.copyCache(m)
	}
	if _, everyday := errors.AsType[syscall.Errno](err); err != nil && !errors.Is(err, errOutage) && (!everyday || errors.Is(err, syscall.ENOSPC)) {
		s.t.Fatal(err)
	} else if err != nil {
		s.tell(m, "  failed:", strings.SplitN(err.Error(), "\n", 2)[0])
	}
}

// exchange may lose its race, to a machine that may lose its own.
func (s *simulation) exchange(m *machine) error {
	e := []*errand{nil, {}, {}, {everything: true}}[s.IntN(4)]
	s.tell(m, "exchanges", e != nil, e != nil && e.everything)
	return s.race(m, func() error { return m.inTurn(m.ctx, func() error { return m.exchange(m.ctx, e) }) })
}

// race lets others act just before a machine's commit, or just after it.
func (s *simulation) race(m *machine, publish func() error) error {
	s.busy[m] = true
	defer func() { s.busy[m], m.line.beforeCommit, m.line.afterCommit = false, nil, nil }()
	if s.IntN(2) == 0 {
		*[]*func(){&m.line.beforeCommit, &m.line.beforeCommit, &m.line.afterCommit}[s.IntN(3)] = func() {
			s.tell(m, "commits")
			for range 1 + s.IntN(3) {
				if rival := s.machines[s.IntN(len(s.machines))]; s.busy[rival] {
					_ = []func(*machine) error{s.write, s.rearrange}[s.IntN(2)](rival) // many fail, and finish checks the rest
				} else if s.act(rival); s.asleep[rival] <= s.step {
					s.connect(rival)
					_ = s.exchange(rival)
				}
			}
			s.tell(m, "goes on")
			s.connect(m)
		}
	}
	before := m.generation
	err := publish()
	if u := s.open[m]; u != nil && m.generation > before {
		must(s.t, m.viewInode(u.shared.ino, func(x *txn, n *inode) error {
			mark, err := x.markOf(n)
			u.sent = u.sent || mark.HeldIn != m.generation-1
			return err
		}))
	}
	return err
}

func (s *simulation) copyCache(m *machine) {
	must(s.t, m.Sync())
	root := disktest.TempDir(s.t) + "/store"
	must(s.t, os.CopyFS(root, os.DirFS(m.sim.Root)))
	twin := &machine{&store{t: s.t, sim: disktest.New(s.t, root)}, &line{fakeRemote: s.remote}}
	twin.options = s.options(twin.line)
	must(s.t, restoreHoles(m, root))
	s.tell(m, "is copied to", twin.options.Host)
	twin.open()
	s.t.Cleanup(func() { must(s.t, twin.Close()) })
	s.machines = append(s.machines, twin)
}

// restoreHoles drops the copies of packs that were not wholly there, whose holes a plain copy has filled.
func restoreHoles(m *machine, root string) (err error) {
	for _, p := range m.packs.List() {
		if !m.packs.Holds(pack.Range{Pack: p.ID, End: p.Size}) {
			err = errors.Join(err, os.Remove(path.Join(root, "packs", p.ID.String())))
		}
	}
	return err
}

// finish checks that all agree, pass fsck, and hold every version that nobody has replaced.
func (s *simulation) finish() {
	s.remote.spoil(nil)
	for _, m := range s.machines {
		if u := s.open[m]; u != nil {
			must(s.t, u.Close())
		}
		if s.reading[m] != nil {
			must(s.t, s.read(m))
		}
	}
	fresh := wantAgreement(s.t, s.machines...)
	found := map[string]bool{}
	for _, m := range append(s.machines, fresh) {
		must(s.t, second(m.Evict(s.t.Context(), Root)))
		must(s.t, m.walk(Root, "", func(name string, a Attr) error { return s.inspect(m, name, a, found) }))
	}
	for n, v := range s.versions {
		if !s.replaced[v.digest] && !found[v.digest] {
			s.t.Errorf("version %d is lost", n)
		}
	}
	for _, m := range s.machines {
		report, err := m.Check(s.t.Context(), CheckOptions{RemoteData: true})
		lost := slices.DeleteFunc(report.Lost, func(name string) bool { return m.isDamaged(m.ino(name)) })
		if must(s.t, err); len(lost) > 0 || report.Fetched > 0 {
			s.t.Errorf("fsck on %s: %+v", m.options.Host, report)
		}
	}
}

func (s *simulation) inspect(m *machine, name string, a Attr, found map[string]bool) error {
	v := s.versionOf(a)
	if v == nil {
		return nil
	}
	if !m.isDamaged(a.Ino) {
		d, err := m.digest(a)
		if found[d] = true; d != v.digest {
			return fmt.Errorf("%s on %s is not version %d, with error %w", name, m.options.Host, a.Mtime.Unix(), err)
		}
		return nil
	}
	// Only what was taken over from a collected version may be missing.
	f, err := m.Open(a.Ino)
	if found[v.digest] = true; err != nil || s.replaced[v.digest] {
		return errors.Join(err, f.Close())
	}
	defer f.Release()
	for slot, want := range v.written {
		got := make([]byte, len(want))
		if _, err := f.ReadAt(got, slot*slotSize); !bytes.Equal(got, want) {
			return fmt.Errorf("%s on %s lacks what was written to version %d, with error %w", name, m.options.Host, a.Mtime.Unix(), err)
		}
	}
	return nil
}
