package tree

import (
	"errors"
	"os"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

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
	wrapped, err := readHeader(host)
	return wrapped != nil, errors.Join(err, host.Close())
}

// Open opens the store in dir, and creates both if need be. If the store is
// larger than the limit, it prunes it or fails with a [*FullError].
func Open(dir string, o Options) (*Tree, error) {
	o, err := o.withDefaults()
	if err != nil {
		return nil, err
	}
	host, err := disk.OpenHost(dir, o.ReadOnly)
	if o.ReadOnly && errors.Is(err, os.ErrNotExist) {
		return nil, ErrNoCache
	} else if err != nil {
		return nil, err
	}
	key, err := unlock(host, o, crypto.DefaultCost())
	if err == nil && !o.ReadOnly {
		err = host.MakePrivate()
	}
	var t *Tree
	if err == nil {
		t, err = openFolder(host, key, o)
	}
	if err != nil {
		return nil, errors.Join(err, host.Close())
	}
	t.unlock = host.Close
	t.startUpkeep()
	return t, nil
}

// readHeader returns the wrapped key, or nil for a folder in which a store may be made.
func readHeader(folder disk.Folder) ([]byte, error) {
	wrapped, err := header.Read(folder)
	if !errors.Is(err, header.ErrAbsent) {
		return wrapped, err
	}
	entries, err := folder.List(".")
	if err != nil {
		return nil, err
	}
	if holds(entries, index.FileName) && holds(entries, journal.Dir) {
		return nil, codec.Damaged("the header, which holds the wrapped key,", "both copies are missing")
	}
	for _, e := range entries {
		if e.Name != "lost+found" && e.Name != header.Names[0]+disk.TempSuffix && !strings.HasPrefix(e.Name, SidePrefix) {
			return nil, ErrForeignFolder
		}
	}
	return nil, nil
}

func holds(entries []disk.Entry, name string) bool {
	return slices.ContainsFunc(entries, func(e disk.Entry) bool { return e.Name == name })
}

// unlock returns the store's key, which it draws first for a new store.
func unlock(folder disk.Folder, o Options, cost crypto.Cost) (*crypto.MasterKey, error) {
	wrapped, err := readHeader(folder)
	switch {
	case err != nil:
		return nil, err
	case wrapped == nil && o.ReadOnly:
		return nil, ErrNoCache
	case wrapped == nil:
		key := crypto.NewMasterKey()
		return key, header.Write(folder, key.Wrap(o.Secret, cost))
	}
	key, err := crypto.Unwrap(o.Secret, wrapped)
	if err != nil || o.ReadOnly {
		return key, err
	}
	if err := header.Write(folder, wrapped); !errors.Is(err, disk.ErrFull) { // mends a damaged copy
		return key, err
	}
	return key, nil
}

func openFolder(folder disk.Folder, key *crypto.MasterKey, o Options) (t *Tree, err error) {
	o.Secret = nil
	plan := space.NewPlan(o.MaxSize)
	t = &Tree{
		options: o, log: o.Logger, folder: folder, unlock: func() error { return nil },
		plan: plan, ledger: space.NewLedger(plan), ballast: space.NewBallast(folder, plan.Ballast),
		names: key.Hasher("name"), contents: key.Hasher("chunk"),
		files:    newFiles(),
		sealers:  make(chan struct{}, min(runtime.GOMAXPROCS(0), 8)),
		problems: problems{logged: map[string]time.Time{}},
		stop:     make(chan struct{}), syncWish: make(chan struct{}, 1),
	}
	if t.packs, err = pack.Open(folder, key, t.ledger, plan.Pack); err != nil {
		return nil, err
	}
	t.tiers = tier.NewChain(o.tierMemory(), t.packs)
	if err = t.openIndex(key); err == nil {
		if err = t.resume(); err != nil {
			err = errors.Join(err, t.index.Abandon())
		}
	}
	if err != nil {
		t.packs.Close()
		return nil, err
	}
	return t, nil
}

func (t *Tree) openIndex(key *crypto.MasterKey) error {
	o := index.Options{
		Folder: t.folder, Key: key, Tables: record.Tables(), Plan: t.plan, Ledger: t.ledger, Ballast: t.ballast,
		ReadOnly: t.options.ReadOnly, Salvage: t.options.Salvage, SyncData: t.packs.Sync, CheckData: t.checkData,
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

// checkData verifies the chunks that a transaction placed.
func (t *Tree) checkData(changes []index.Change) error {
	placed := map[string]bool{}
	for _, c := range changes {
		if c.Value != nil && strings.HasPrefix(c.Key, record.PlaceTable) {
			placed[record.ChunkTable+string(c.Value)] = true
		}
	}
	for _, c := range changes {
		if !placed[c.Key] || t.options.Salvage {
			continue
		}
		chunk, err := record.DecodeChunk(crypto.Sum([]byte(c.Key[1:])), c.Value)
		if err != nil {
			return err
		}
		if err := t.packs.Check(&chunk.Chunk); errors.Is(err, ErrDamaged) {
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

// resume takes up the stored counters, and fits the store to its limit.
func (t *Tree) resume() error {
	var stored []byte
	err := t.index.View(func(tx *index.Tx) (err error) {
		stored, err = tx.Get(record.TotalsKey)
		return err
	})
	switch {
	case t.options.Salvage:
		return nil
	case err != nil:
		return err
	case stored == nil && t.options.ReadOnly:
		return ErrNoCache
	case stored == nil:
		return t.plant()
	}
	totals, err := record.DecodeTotals(stored)
	if err != nil {
		return err
	}
	t.files.clock = uint64(totals.Clock)
	t.ledger.Add(reservedCost(totals.Reserved))
	t.orphansWait.Store(true)
	t.packsFreed.Store(true)
	return t.applyLimit(totals.Limit)
}

// plant makes the folders of a new tree.
func (t *Tree) plant() error {
	if len(t.packs.List()) > 0 {
		return codec.Damaged("the index", "it is empty, though there are packs")
	}
	err := t.tryUpdate(space.Growth, func(x *txn) error {
		x.sums = &record.Totals{NextInode: int64(Root), Limit: t.plan.Limit}
		spec := Spec{Mode: syscall.S_IFDIR | 0o755, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
		root, err := x.newInode(spec)
		if err != nil {
			return err
		}
		partial, err := x.newInode(spec)
		if err != nil {
			return err
		}
		root.Links, x.sums.NextInode = 2, int64(FirstIno)
		x.addName(root, x.link(Root, PartialName), PartialName, partial)
		return nil
	})
	if err != nil {
		return err
	}
	return t.index.Sync()
}
