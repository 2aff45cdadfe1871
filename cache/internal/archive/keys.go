// Package archive lays a store out on a remote: its keys, commits and packs.
//
//	larder            the format, and which store this is
//	keys/N            the wrapped master key
//	commits/N         what changed, in order; each is created once
//	parts/ID          the records of a commit that is too large for one object
//	checkpoints/N     the whole state after commit N
//	packs/ID-TAG      a pack, the same bytes as in the cache folder
//	retired/N         what was unused at commit N
package archive

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/header"
	"github.com/larderfs/larder/crypto"
	"github.com/larderfs/larder/remote"
)

// What a remote can turn out to be.
var (
	ErrEmpty      = errors.New("the remote looks empty")
	ErrForeign    = errors.New("the remote holds other files, and no Larder store")
	ErrOtherStore = errors.New("the remote belongs to another store")
	ErrKeyChanged = errors.New("another machine has changed the secret at the same moment")
)

// Archive is a store's remote. It is safe for concurrent use.
type Archive struct {
	store remote.Store
	key   *crypto.MasterKey
	tags  *crypto.Hasher
}

// New sends nothing.
func New(store remote.Store, key *crypto.MasterKey) *Archive {
	return &Archive{store: store, key: key, tags: key.Hasher("pack tag")}
}

func numbered(folder string, number uint64) string { return fmt.Sprintf("%s/%016x", folder, number) }

// Numbered is an object that is named by a number.
type Numbered struct {
	Number uint64
	Size   int64
	// Stored is by the remote's clock.
	Stored time.Time
}

// listNumbered lists a folder's objects from a number on.
func listNumbered(ctx context.Context, store remote.Store, folder string, from uint64) ([]Numbered, error) {
	after := ""
	if from > 0 {
		after = numbered(folder, from-1)
	}
	objects, err := store.List(ctx, folder, after)
	var found []Numbered
	for _, o := range objects {
		if n, err := strconv.ParseUint(strings.TrimPrefix(o.Name, folder+"/"), 16, 64); err == nil && numbered(folder, n) == o.Name {
			found = append(found, Numbered{n, o.Size, o.Stored})
		}
	}
	return found, err
}

// Inspect returns nil if the remote holds a store, else [ErrEmpty], [ErrForeign] or a failure.
func Inspect(ctx context.Context, store remote.Store) error {
	top, err := store.List(ctx, "", "")
	switch {
	case err != nil:
		return err
	case len(top) == 0:
		return ErrEmpty
	case slices.ContainsFunc(top, func(o remote.Object) bool { return o.Name == remote.KeysFolder+"/" }):
		keys, err := listNumbered(ctx, store, remote.KeysFolder, 0)
		if err != nil || len(keys) > 0 {
			return err
		}
		if all, err := store.List(ctx, remote.KeysFolder, ""); err != nil {
			return err
		} else if len(top) == 1 && len(all) == 0 { // a first write that broke off
			return ErrEmpty
		}
	}
	return ErrForeign
}

// Unlock opens the remote's key, and also returns it as wrapped.
func Unlock(ctx context.Context, store remote.Store, secret []byte) (*crypto.MasterKey, []byte, error) {
	if err := Inspect(ctx, store); err != nil {
		return nil, nil, err
	}
	keys, err := listNumbered(ctx, store, remote.KeysFolder, 0)
	if err != nil {
		return nil, nil, err
	}
	const most = 4 // there is more than one only after a change of secret broke off
	failure := codec.Damaged("the remote's wrapped key", "")
	for _, k := range slices.Backward(keys[max(0, len(keys)-most):]) {
		data, err := store.Get(ctx, numbered(remote.KeysFolder, k.Number))
		switch {
		case errors.Is(err, remote.ErrNotFound) && k.Number == keys[len(keys)-1].Number:
			return nil, nil, ErrKeyChanged
		case errors.Is(err, remote.ErrNotFound):
			continue
		case err != nil:
			return nil, nil, err
		}
		wrapped, err := header.Unframe(data)
		if errors.Is(err, header.ErrNewer) {
			return nil, nil, err
		} else if err != nil {
			continue
		}
		var key *crypto.MasterKey
		if key, failure = crypto.Unwrap(secret, wrapped); failure == nil {
			return key, wrapped, nil
		}
	}
	return nil, nil, failure
}

func (a *Archive) marker() []byte {
	id := a.key.Hasher("store").Sum(nil)
	return header.Frame(header.Format, id[:])
}

// Claim makes an empty remote this store's, or finishes doing so. It fails with
// [ErrOtherStore] if another came first. wrapped is nil if the remote's key is known to be ours.
func (a *Archive) Claim(ctx context.Context, wrapped []byte) error {
	if wrapped != nil {
		if err := a.create(ctx, numbered(remote.KeysFolder, 0), header.Frame(header.Format, wrapped)); err != nil {
			return err
		}
	}
	if err := a.Recognise(ctx); !errors.Is(err, ErrEmpty) {
		return err
	}
	return a.create(ctx, remote.Marker, a.marker())
}

// create also succeeds if the object is there with these very bytes.
func (a *Archive) create(ctx context.Context, name string, data []byte) error {
	if err := a.store.Create(ctx, name, data); !errors.Is(err, remote.ErrExists) {
		return err
	}
	found, err := a.store.Get(ctx, name)
	if err == nil && !bytes.Equal(found, data) {
		return ErrOtherStore
	}
	return err
}

// Recognise makes sure that the remote is this store's. [ErrEmpty] may be a drive that is not mounted.
func (a *Archive) Recognise(ctx context.Context) error {
	found, err := a.store.Get(ctx, remote.Marker)
	if errors.Is(err, remote.ErrNotFound) {
		return ErrEmpty
	} else if err != nil || bytes.Equal(found, a.marker()) {
		return err
	}
	if _, err := header.Unframe(found); errors.Is(err, codec.ErrDamaged) {
		return nil // the commits tell whose it is, and MendKeys writes it again
	} else if err != nil {
		return err
	}
	return ErrOtherStore
}

// ProbeCreate makes sure that the remote, which must be this store's, keeps two writers from creating one object.
func (a *Archive) ProbeCreate(ctx context.Context) error {
	switch err := a.store.Create(ctx, remote.Marker, a.marker()); { // it is there with these bytes, so nothing changes either way
	case errors.Is(err, remote.ErrExists):
		return nil
	case err != nil:
		return err
	}
	return fmt.Errorf("%w: it ignores If-None-Match", remote.ErrNoCreateOnly)
}

// ReplaceKey adds a wrapped key, and then deletes the older ones.
func (a *Archive) ReplaceKey(ctx context.Context, wrapped []byte) error {
	older, err := listNumbered(ctx, a.store, remote.KeysFolder, 0)
	if err != nil {
		return err
	}
	var next uint64
	if len(older) > 0 {
		next = older[len(older)-1].Number + 1
	}
	if err := a.create(ctx, numbered(remote.KeysFolder, next), header.Frame(header.Format, wrapped)); errors.Is(err, ErrOtherStore) {
		return ErrKeyChanged
	} else if err != nil {
		return err
	}
	for _, k := range older {
		if err := a.store.Delete(ctx, numbered(remote.KeysFolder, k.Number)); err != nil {
			return err
		}
	}
	return nil
}

// MendKeys writes the marker again if it is damaged, and this wrapped key if none is whole. It counts what it mended.
func (a *Archive) MendKeys(ctx context.Context, wrapped []byte) (mended int, err error) {
	marker, err := a.store.Get(ctx, remote.Marker)
	if err != nil {
		return 0, err
	}
	if _, err := header.Unframe(marker); errors.Is(err, codec.ErrDamaged) {
		if err := a.store.Put(ctx, remote.Marker, a.marker()); err != nil {
			return 0, err
		}
		mended++
	}
	keys, err := listNumbered(ctx, a.store, remote.KeysFolder, 0)
	if err != nil {
		return mended, err
	}
	for _, k := range keys {
		data, err := a.store.Get(ctx, numbered(remote.KeysFolder, k.Number))
		if errors.Is(err, remote.ErrNotFound) { // another machine has replaced it
			return mended, nil
		} else if err != nil {
			return mended, err
		}
		if _, err := header.Unframe(data); !errors.Is(err, codec.ErrDamaged) { // a newer format's is whole too
			return mended, err
		}
	}
	return mended + 1, a.ReplaceKey(ctx, wrapped)
}
