package tree

import (
	"context"
	"errors"
	"os"
	"runtime"
	"strings"
	"syscall"
	"time"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/header"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/journal"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
	"github.com/larderfs/larder/cache/internal/tier"
	"github.com/larderfs/larder/crypto"
)

var errTailDropped = errors.New("the last changes before the crash had not reached the disk, and were dropped")

// Exists says whether dir holds a store, and touches nothing. It fails if
// [Open] would refuse the folder whatever the secret.
func Exists(dir string) (bool, error) {
	host, err := disk.OpenHost(dir, true)
	if errors.Is(err, os.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	h, err := readHeader(host)
	return h != nil, errors.Join(err, host.Close())
}

// Open opens the store in dir, and creates both if need be. If the store is
// larger than the limit, it prunes it or fails with a [*FullError].
func Open(dir string, o Options) (*Tree, error) {
	o, err := o.withDefaults()
	if err != nil {
		return nil, err
	}
	_, statErr := os.Stat(dir)
	host, err := disk.OpenHost(dir, o.Salvage || (o.ReadOnly && o.Remote == ""))
	if o.ReadOnly && errors.Is(err, os.ErrNotExist) {
		return nil, ErrNoCache
	} else if err != nil {
		return nil, err
	}
	id, h, err := identify(host, o)
	if err == nil && !o.untouched(id.store) {
		err = host.MakeWritable()
	}
	var t *Tree
	if err == nil {
		t, err = openFolder(host, id, h, o)
	}
	if err != nil {
		if err = errors.Join(err, host.Close()); statErr != nil {
			_ = os.Remove(dir) // fails unless it is still empty
		}
		return nil, err
	}
	t.unlock = host.Close
	t.startUpkeep()
	return t, nil
}

func openFolder(folder disk.Folder, id identity, h *header.Header, o Options) (t *Tree, err error) {
	if !o.untouched(id.store) && !id.moved {
		// This also mends a damaged copy, which a full disk may put off.
		if err := header.Write(folder, h); err != nil && (!errors.Is(err, disk.ErrFull) || !header.Holds(folder, h)) {
			return nil, err
		}
	}
	key := id.key
	o.Secret, o.Evict = nil, o.Evict && id.store == nil
	plan := space.NewPlan(o.MaxSize)
	t = &Tree{
		options: o, log: o.Logger, folder: folder, unlock: func() error { return nil },
		plan: plan, ledger: space.NewLedger(plan), ballast: space.NewBallast(folder, plan.Ballast),
		names: key.Hasher("name"), contents: key.Hasher("chunk"), shelfNames: key.Hasher("shelf"),
		files:    newFiles(),
		sealers:  make(chan struct{}, min(runtime.GOMAXPROCS(0), 8)),
		problems: problems{logged: map[string]time.Time{}},
		syncWish: make(chan struct{}, 1), maintenance: make(chan struct{}, 1), identity: id, writer: randomToken(),
	}
	if t.packs, err = pack.Open(folder, key, t.ledger, plan.Pack); err != nil {
		return nil, err
	}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	if id.store != nil {
		t.archive, t.uplink = archive.New(id.store, key), newUplink()
		t.remote = tier.NewRemote(t.ctx, source{t}, t.packs, o.fetchMemory())
	}
	t.tiers = tier.NewChain(o.tierMemory(), t.packs, t.remote)
	if err = t.openIndex(key); err == nil {
		// A remote's new address is kept only once it is accepted.
		if err = t.resume(); err == nil && id.moved && !t.untouched() && t.uplink.state().failure == nil {
			err = header.Write(folder, h)
		}
		if err != nil {
			err = errors.Join(err, t.index.Abandon())
		}
	}
	if err != nil {
		t.cancel()
		if t.packs.Close(); t.shelves != nil {
			t.shelves.Packs.Close()
		}
		return nil, err
	}
	return t, nil
}

func (t *Tree) openIndex(key *crypto.MasterKey) error {
	o := index.Options{
		Folder: t.folder, Key: key, Tables: record.Tables(), Plan: t.plan, Ledger: t.ledger, Ballast: t.ballast,
		ReadOnly: t.untouched(), Salvage: t.options.Salvage, SyncData: t.packs.Sync, CheckData: t.checkData,
	}
	entries, err := t.folder.List(".")
	if err != nil {
		return err
	}
	if !o.ReadOnly && !holds(entries, index.FileName) && !holds(entries, journal.Dir) && !holds(entries, pack.Dir) {
		if err := index.Create(o); err != nil {
			return err
		}
	}
	var cut bool
	if t.index, cut, err = index.Open(o); cut {
		t.problems.last = errTailDropped
		t.log.Info("dropped the journal's unsynced tail")
	}
	return err
}

// checkData verifies the chunks that a transaction placed in packs which are only here.
func (t *Tree) checkData(changes []index.Change) error {
	placed, sent := map[string]bool{}, packSet{}
	for _, c := range changes {
		if c.Value != nil && strings.HasPrefix(c.Key, record.PackTable) {
			use, err := record.DecodePack(c.Value)
			sent[record.PackID(c.Key)] = err == nil && use.Stage != record.Unsent
		}
		if c.Value != nil && strings.HasPrefix(c.Key, record.PlaceTable) {
			placed[record.ChunkTable+string(c.Value)] = true
		}
	}
	for _, c := range changes {
		if !placed[c.Key] || c.Value == nil || t.options.Salvage {
			continue
		}
		chunk, err := record.DecodeChunk(record.ChunkSum(c.Key), c.Value)
		if err != nil {
			return err
		} else if sent[chunk.Pack] {
			continue
		}
		if err := t.packs.CheckWritten(&chunk.Chunk); errors.Is(err, ErrDamaged) {
			return journal.ErrTorn
		} else if err != nil {
			return err
		}
		if err := t.packs.Adopt(chunk.Pack); err != nil {
			return err
		}
	}
	return nil
}

// resume takes up the stored counters, fits the store to its limit, and meets its remote.
func (t *Tree) resume() error {
	if err := t.openShelves(); err != nil || t.options.Salvage {
		return err
	}
	totals, err := t.ensureTotals()
	if err != nil {
		return err
	}
	t.files.clock = uint64(totals.Clock)
	t.ledger.Add(t.reservedRoom(totals.Reserved))
	t.orphansWait.Store(true)
	t.packsFreed.Store(true)
	if !t.untouched() {
		_ = t.ballast.Restore() // a failure is reported below
	}
	if err := t.loadPins(); err != nil {
		return err
	}
	if err := t.plant(); err != nil {
		return err
	}
	if t.archive != nil {
		t.ledger.SetLimit(t.plan, max(t.plan.Limit, totals.Limit)) // a lower limit comes after
		if err := t.loadHead(); err != nil {
			return err
		}
		if err := t.join(); err != nil {
			return err
		}
		t.ledger.SetLimit(t.plan, t.plan.Limit)
	}
	return t.applyLimit(totals.Limit)
}

func (t *Tree) ensureTotals() (record.Totals, error) {
	var stored []byte
	err := t.index.View(func(tx *index.Tx) (err error) {
		stored, err = tx.Get(record.TotalsKey)
		return err
	})
	switch {
	case err != nil:
		return record.Totals{}, err
	case stored != nil:
		return record.DecodeTotals(stored)
	case t.untouched():
		return record.Totals{}, ErrNoCache
	case len(t.packs.List()) > 0:
		return record.Totals{}, codec.Damaged("the index", "it is empty, though there are packs")
	}
	totals := record.Totals{Limit: t.plan.Limit}
	return totals, t.tryUpdate(space.Growth, func(x *txn) error {
		if x.sums = &totals; t.archive != nil {
			x.putHead(record.Head{Generation: 1, Home: randomToken(), Joining: true}, index.Scattered)
		}
		return nil
	})
}

// plant makes the folders of a new tree.
func (t *Tree) plant() error {
	if totals, err := t.totals(); err != nil || totals.Inodes > 0 {
		return err
	} else if t.untouched() {
		return ErrNoCache
	}
	err := t.tryUpdate(space.Growth, func(x *txn) error {
		x.importing = true // a remote may have them already
		totals, err := x.totals()
		if err != nil {
			return err
		}
		totals.NextInode = int64(Root)
		spec := Spec{Mode: syscall.S_IFDIR | 0o755, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
		root, err := x.newInode(spec)
		if err != nil {
			return err
		}
		root.Links = 2
		for _, name := range []string{PartialName, queriesName} { // in the order of their numbers
			folder, err := x.newInode(spec)
			if err != nil {
				return err
			}
			x.addName(root, x.link(Root, name), name, folder)
		}
		totals.NextInode = int64(FirstIno)
		return nil
	})
	return errors.Join(err, t.index.Sync())
}
