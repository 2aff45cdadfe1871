package soak

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

var (
	length = flag.Duration("soak", 0, "how long to go on")
	seed   = flag.Uint64("seed", 0, "what decides the work and the faults, though not their timing (default: a random one)")
)

const (
	maxSize = 48 * h.MiB
	memory  = 32 * h.MiB
	// The daemon allows the Go runtime 64 MiB, which that may pass for a moment.
	maxResident = memory + 96*h.MiB
	// What the harness allows an idle daemon, and room for the work under way.
	maxDescriptors = 512
	// Kills end after this share of the time, so that one daemon lives long enough for a leak to show.
	killingShare = 0.6
)

func TestMain(m *testing.M) { h.Main(m) }

type soak struct {
	*h.Mount
	*rand.Rand
	world   *world
	workers []*worker

	rounds, kills               int
	peakResident, peakUse       int64
	peakDescriptors             int
	firstResident, lastResident int64 // of the last daemon, at rest
}

func TestSoak(t *testing.T) {
	if *length <= 0 {
		t.Skip("run: make soak")
	}
	if *seed == 0 {
		*seed = rand.Uint64()
	}
	t.Logf("seed %d", *seed)
	s := start(t)
	for began := time.Now(); time.Since(began) < *length && !t.Failed(); s.rounds++ {
		s.round(time.Since(began).Seconds() < killingShare*length.Seconds())
	}
	s.summarize()
	if !t.Failed() {
		s.checkFromTheRemoteAlone()
	}
}

func start(t *testing.T) *soak {
	s := &soak{world: newWorld(t), Rand: rand.New(rand.NewPCG(*seed, 0))} // the world first, so that it outlives the mount
	s.Mount = h.New(t, "--max-size", fmt.Sprint(maxSize), "--memory", fmt.Sprint(memory), "--config", "larder.toml")
	s.Binary, s.Env, s.Lifetime = h.ReleaseBinary(t), s3test.Env(), *length+10*h.Patience
	s.ExpectLog("offline")
	h.Write(t, s.Home+"/larder.toml", []byte(s.world.config()))
	s.Start()
	s.WatchLimit(maxSize)
	for _, folder := range []string{"a", "b", "done", "downloads"} {
		h.Check(t, os.Mkdir(s.Path(folder), 0o755))
	}
	s.hire("large files", newFiles("a", 24, 8*h.MiB))
	s.hire("small files", newFiles("b", 400, 48*h.KiB))
	s.hire("partial", &partials{})
	s.hire("get", &downloads{site: s.world.site})
	s.hire("origins", origins{s.world.site})
	s.hire("pages", pages{})
	s.hire("queries", queries{})
	s.settle()
	return s
}

func (s *soak) hire(name string, j job) {
	s.workers = append(s.workers, &worker{name: name, job: j, place: place{s.Mount, rand.New(rand.NewPCG(*seed, s.Uint64()))}})
}

// round works for some seconds in one weather, maybe up to a kill, and then checks everything.
func (s *soak) round(mayKill bool) {
	weather := weathers[s.rounds%len(weathers)]
	if s.rounds >= len(weathers) {
		weather = weathers[s.IntN(len(weathers))]
	}
	kill := mayKill && (s.rounds == 1 || s.IntN(2) == 0)
	s.world.set(weather)
	shift := startShift(s.workers, weather.name != calm.name)
	s.watch(3*time.Second + time.Duration(s.Int64N(int64(9*time.Second))))
	if kill {
		s.kills++
		shift.rough.Store(true)
		s.Kill()
		shift.end(s.T)
		s.Start() // in the same weather
		s.firstResident = 0
	}
	s.world.set(calm)
	shift.end(s.T)
	if !s.T.Failed() {
		s.settle()
	}
	if s.lastResident = s.Memory(); s.firstResident == 0 {
		s.firstResident = s.lastResident
	}
	s.T.Logf("round %d: %s, killed %t; %d MiB resident, %d descriptors", s.rounds, weather.name, kill, s.lastResident>>20, s.Descriptors())
}

func (s *soak) watch(period time.Duration) {
	for end := time.Now().Add(period); time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
		used, _ := h.DiskUse(s.CacheDir)
		s.peakUse, s.peakResident = max(s.peakUse, used), max(s.peakResident, s.Memory())
		s.peakDescriptors = max(s.peakDescriptors, s.Descriptors())
	}
	if s.peakResident > maxResident || s.peakDescriptors > maxDescriptors {
		s.T.Errorf("%d MiB were resident and %d descriptors open; the bounds are %d and %d",
			s.peakResident>>20, s.peakDescriptors, maxResident>>20, maxDescriptors)
	}
}

// settle expects every kind of folder to recover by itself, with the right content.
func (s *soak) settle() {
	s.Sync()
	for _, w := range s.workers {
		w.settle(s.T)
	}
	s.Sync()
	s.Larder("gc", s.Dir, "--older-than", "0s").Want(s.T, 0) // also because the remote is in this process's memory
}

func (s *soak) checkFromTheRemoteAlone() {
	s.Larder("fsck", s.Dir, "--remote-data").Want(s.T, 0)
	s.Unmount()
	s.CacheDir += ".fresh"
	s.Start()
	s.WatchLimit(maxSize)
	for _, w := range s.workers {
		if _, own := w.job.(*files); own {
			w.settle(s.T)
		}
	}
}

func (s *soak) summarize() {
	s.T.Logf("%d rounds, %d kills. Peaks: %.1f of %d MiB on disk, %d MiB resident, %d descriptors. The last daemon went from %d to %d MiB at rest.",
		s.rounds, s.kills, float64(s.peakUse)/h.MiB, maxSize>>20, s.peakResident>>20, s.peakDescriptors, s.firstResident>>20, s.lastResident>>20)
	for _, w := range s.workers {
		s.T.Logf("%-12s %6d steps done, %5d failed under a fault", w.name, w.done, w.excused)
		if w.done == 0 {
			s.T.Errorf("%s got nothing done", w.name)
		}
	}
}
