package archive

import (
	"context"
	"encoding/hex"
	"errors"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/remote"
)

const (
	retiredFolder = "retired"
	// Keeps a list within what an object may hold. The next run retires the rest.
	maxRetired      = 500_000
	parallelDeletes = 16
)

// Only names of Larder's own making are ever deleted.
var collectable = regexp.MustCompile(`^(packs/[0-9a-f]{32}-[0-9a-f]{16}|parts/[0-9a-f]{32})$`)

// Garbage is the packs and parts that may be retired, with their sizes.
type Garbage map[string]int64

// Sweep says what [Archive.Collect] did.
type Sweep struct {
	Deleted, DeletedBytes int64
	// Waiting objects are retired, and within their grace period.
	Waiting, WaitingBytes int64
	Emptied               int64
}

// retirement is stored as its names, each ending in a newline.
type retirement struct {
	// when is by the remote's clock: machines need not agree on the time.
	when  time.Time
	names []string
}

// Candidates lists all packs and parts: those that are not retired yet, and those that are.
func (a *Archive) Candidates(ctx context.Context) (fresh, retired Garbage, err error) {
	fresh, retired = Garbage{}, Garbage{}
	for _, folder := range []string{packsFolder, partsFolder} {
		objects, err := a.store.List(ctx, folder, "")
		if err != nil {
			return nil, nil, err
		}
		for _, o := range objects {
			if collectable.MatchString(o.Name) {
				fresh[o.Name] = o.Size
			}
		}
	}
	lists, err := a.retirements(ctx)
	for _, list := range lists {
		for _, name := range list.names {
			if size, there := fresh[name]; there {
				retired[name] = size
				delete(fresh, name)
			}
		}
	}
	return fresh, retired, err
}

func packOf(name string) (id pack.ID, isPack bool) {
	if rest, ok := strings.CutPrefix(name, packsFolder+"/"); ok {
		_, err := hex.Decode(id[:], []byte(rest[:2*len(id)]))
		return id, err == nil
	}
	return id, false
}

// Without leaves out the packs that are in use, and returns the rest, and the packs among it.
func (g Garbage) Without(inUse map[pack.ID]bool) (rest Garbage, packs []pack.ID) {
	rest = Garbage{}
	for _, name := range slices.Sorted(maps.Keys(g)) {
		if id, isPack := packOf(name); len(rest) < maxRetired && (!isPack || !inUse[id]) {
			if rest[name] = g[name]; isPack {
				packs = append(packs, id)
			}
		}
	}
	return rest, packs
}

// Collect notes what a commit has retired, whose checkpoint must be stored, and deletes
// what was retired at least grace ago. Each step can be done twice, and beside other machines.
func (a *Archive) Collect(ctx context.Context, number uint64, fresh, earlier Garbage, grace time.Duration) (Sweep, error) {
	name := numbered(retiredFolder, number)
	if err := a.store.Put(ctx, name, a.seal(name, []byte(strings.Join(append(slices.Sorted(maps.Keys(fresh)), ""), "\n")))); err != nil {
		return Sweep{}, err
	}
	lists, err := a.retirements(ctx)
	if err != nil {
		return Sweep{}, err
	}
	waiting := maps.Clone(earlier)
	maps.Copy(waiting, fresh)
	var sweep Sweep
	now := lists[number].when
	for _, n := range slices.Sorted(maps.Keys(lists)) {
		if list := lists[n]; n <= number && (grace == 0 || (!list.when.IsZero() && now.Sub(list.when) >= grace)) {
			if err := a.carryOut(ctx, n, list, waiting, &sweep); err != nil {
				return sweep, err
			}
		}
	}
	for _, size := range waiting {
		sweep.Waiting, sweep.WaitingBytes = sweep.Waiting+1, sweep.WaitingBytes+size
	}
	return sweep, nil
}

func (a *Archive) retirements(ctx context.Context) (map[uint64]retirement, error) {
	found, err := listNumbered(ctx, a.store, retiredFolder, 0)
	if err != nil {
		return nil, err
	}
	lists := map[uint64]retirement{}
	for _, f := range found {
		name := numbered(retiredFolder, f.Number)
		data, err := a.store.Get(ctx, name)
		if err == nil {
			data, err = a.open(name, data)
		}
		if err == nil {
			lists[f.Number] = retirement{f.Stored, strings.Fields(string(data))}
		} else if errors.Is(err, codec.ErrDamaged) { // its objects are retired anew
			err = a.store.Delete(ctx, name)
		}
		if err != nil && !errors.Is(err, remote.ErrNotFound) {
			return nil, err
		}
	}
	return lists, nil
}

// carryOut deletes a list's objects and empties the commits before its checkpoint.
// A commit is never deleted, or a writer that slept could win its number again.
func (a *Archive) carryOut(ctx context.Context, number uint64, list retirement, unused Garbage, sweep *Sweep) error {
	checkpoints, err := listNumbered(ctx, a.store, checkpointsFolder, 0)
	if err != nil {
		return err
	}
	if len(checkpoints) == 0 || checkpoints[len(checkpoints)-1].Number < number {
		return codec.Damaged("the remote", "the checkpoint that was just stored is not listed")
	}
	commits, err := a.Commits(ctx, 0)
	if err != nil {
		return err
	}
	work, workCtx := errgroup.WithContext(ctx)
	work.SetLimit(parallelDeletes)
	for _, c := range checkpoints {
		if c.Number < number {
			work.Go(func() error { return a.store.Delete(workCtx, numbered(checkpointsFolder, c.Number)) })
		}
	}
	for _, c := range commits {
		if c.Number < number && c.Size > 0 {
			sweep.Emptied++
			work.Go(func() error { return a.store.Put(workCtx, numbered(commitsFolder, c.Number), nil) })
		}
	}
	for _, name := range list.names {
		if size, still := unused[name]; still {
			delete(unused, name)
			sweep.Deleted, sweep.DeletedBytes = sweep.Deleted+1, sweep.DeletedBytes+size
			work.Go(func() error { return a.store.Delete(workCtx, name) })
		}
	}
	if err := work.Wait(); err != nil {
		return err
	}
	return a.store.Delete(ctx, numbered(retiredFolder, number))
}
