package archive

import (
	"context"
	"encoding/binary"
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

// InUse is all that a checkpoint, or anything after it, can name.
type InUse struct {
	Checkpoint uint64
	Packs      map[pack.ID]bool
	Parts      []Token
}

// Sweep says what [Archive.Collect] did.
type Sweep struct {
	Deleted, DeletedBytes int64
	// Waiting objects are retired, and within their grace period.
	Waiting, WaitingBytes int64
	Emptied               int64
}

// retirement is stored as: time 8 | names, each ending in a newline.
type retirement struct {
	when  time.Time
	names []string
}

func (r retirement) encode() []byte {
	b := binary.BigEndian.AppendUint64(nil, uint64(r.when.UnixNano()))
	for _, name := range r.names {
		b = append(append(b, name...), '\n')
	}
	return b
}

func decodeRetirement(b []byte) (retirement, error) {
	r := codec.NewReader(b)
	list := retirement{when: time.Unix(0, r.Size()), names: strings.Fields(string(r.Rest()))}
	return list, r.Finish("a list of retired objects")
}

// Collect retires what is not in use, and deletes what was retired at least
// grace ago. Nothing else of this store may be sent meanwhile. Each step can be done twice.
func (a *Archive) Collect(ctx context.Context, use InUse, grace time.Duration) (Sweep, error) {
	unused, err := a.unused(ctx, use)
	if err != nil {
		return Sweep{}, err
	}
	lists, err := a.retirements(ctx)
	if err != nil {
		return Sweep{}, err
	}
	if lists[use.Checkpoint], err = a.retire(ctx, use.Checkpoint, unused, lists); err != nil {
		return Sweep{}, err
	}
	var sweep Sweep
	for _, number := range slices.Sorted(maps.Keys(lists)) {
		if list := lists[number]; grace == 0 || time.Since(list.when) >= grace {
			if err := a.carryOut(ctx, number, list, unused, &sweep); err != nil {
				return sweep, err
			}
		}
	}
	for _, size := range unused {
		sweep.Waiting, sweep.WaitingBytes = sweep.Waiting+1, sweep.WaitingBytes+size
	}
	return sweep, nil
}

func (a *Archive) unused(ctx context.Context, use InUse) (map[string]int64, error) {
	stems := map[string]bool{}
	for id := range use.Packs {
		stems[packsFolder+"/"+id.String()] = true
	}
	for _, part := range use.Parts {
		stems[partName(part)] = true
	}
	unused := map[string]int64{}
	for _, folder := range []string{packsFolder, partsFolder} {
		objects, err := a.store.List(ctx, folder, "")
		if err != nil {
			return nil, err
		}
		for _, o := range objects {
			if stem, _, _ := strings.Cut(o.Name, "-"); collectable.MatchString(o.Name) && !stems[stem] {
				unused[o.Name] = o.Size
			}
		}
	}
	return unused, nil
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
			lists[f.Number], err = decodeRetirement(data)
		}
		if errors.Is(err, codec.ErrDamaged) { // its objects are retired anew
			delete(lists, f.Number)
			err = a.store.Delete(ctx, name)
		}
		if err != nil && !errors.Is(err, remote.ErrNotFound) {
			return nil, err
		}
	}
	return lists, nil
}

// retire records the unused objects that no earlier list has.
func (a *Archive) retire(ctx context.Context, number uint64, unused map[string]int64, earlier map[uint64]retirement) (retirement, error) {
	fresh := maps.Clone(unused)
	for _, list := range earlier {
		for _, name := range list.names {
			delete(fresh, name)
		}
	}
	list := retirement{when: time.Now(), names: slices.Sorted(maps.Keys(fresh))}
	list.names = list.names[:min(len(list.names), maxRetired)]
	name := numbered(retiredFolder, number)
	return list, a.store.Put(ctx, name, a.seal(name, list.encode()))
}

// carryOut deletes a list's objects and empties the commits before its checkpoint.
// A commit is never deleted, or a writer that slept could win its number again.
func (a *Archive) carryOut(ctx context.Context, number uint64, list retirement, unused map[string]int64, sweep *Sweep) error {
	checkpoints, err := listNumbered(ctx, a.store, checkpointsFolder, 0)
	if err != nil {
		return err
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
