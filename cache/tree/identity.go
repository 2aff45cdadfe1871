package tree

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/header"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/journal"
	"github.com/larderfs/larder/crypto"
	"github.com/larderfs/larder/remote"
)

// identity is a store's key and its remote.
type identity struct {
	key     *crypto.MasterKey
	wrapped []byte
	url     string       // empty if there is no remote
	store   remote.Store // nil if there is none
	// moved says that url replaces another.
	moved bool
}

func (id *identity) header() *header.Header {
	return &header.Header{WrappedKey: id.wrapped, SealedURL: id.key.Box("url", nil).Seal(nil, []byte(id.url), nil)}
}

// RemoteHoldsStore says whether there is a store at a remote's URL. It fails if it holds anything else.
func RemoteHoldsStore(ctx context.Context, url string) (bool, error) {
	store, err := remote.Open(url, remote.Options{})
	if err == nil {
		err = archive.Inspect(ctx, store)
	}
	if errors.Is(err, archive.ErrEmpty) {
		return false, nil
	}
	return err == nil, onRemote(err)
}

// readHeader returns nil for a folder in which a store may be made.
func readHeader(folder disk.Folder) (*header.Header, error) {
	h, err := header.Read(folder)
	if !errors.Is(err, header.ErrAbsent) {
		return h, err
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

// identify finds the store's key and remote, and returns the header that the folder should have.
// The only thing that it may write is a remote that was empty.
func identify(folder disk.Folder, o Options) (id identity, h *header.Header, err error) {
	if h, err = readHeader(folder); err != nil {
		return id, nil, err
	}
	if o.Remote != "" {
		if id.store, err = o.openRemote(o.Remote); err != nil {
			return id, nil, err
		}
	}
	if h == nil {
		if err := id.create(o); err != nil {
			return id, nil, err
		}
		return id, id.header(), nil
	}
	if err := id.unlock(h, o.Secret); err != nil {
		return id, nil, err
	}
	if o.Remote == "" && id.url != "" {
		id.store, err = o.openRemote(id.url)
	} else if o.Remote != id.url {
		err = onRemote(id.attach(o))
		h = id.header()
	}
	return id, &header.Header{WrappedKey: id.wrapped, SealedURL: h.SealedURL}, err
}

// create takes the remote's key, or draws one.
func (id *identity) create(o Options) (err error) {
	ctx := context.Background()
	if id.url = o.Remote; id.store != nil {
		id.key, id.wrapped, err = archive.Unlock(ctx, id.store, o.Secret)
		switch {
		case err == nil && !o.ReadOnly:
			return onRemote(archive.New(id.store, id.key).Claim(ctx, nil))
		case !errors.Is(err, archive.ErrEmpty) || o.ReadOnly:
			return onRemote(err)
		}
	} else if o.ReadOnly {
		return ErrNoCache
	}
	id.key = crypto.NewMasterKey()
	if id.wrapped = id.key.Wrap(o.Secret, o.cost); id.store == nil {
		return nil
	}
	return onRemote(archive.New(id.store, id.key).Claim(ctx, id.wrapped))
}

// unlock opens a header. If the secret was changed on another machine, the remote's key does.
func (id *identity) unlock(h *header.Header, secret []byte) (err error) {
	id.wrapped = h.WrappedKey
	if id.key, err = crypto.Unwrap(secret, id.wrapped); errors.Is(err, ErrWrongSecret) && id.store != nil {
		if id.key, id.wrapped, err = archive.Unlock(context.Background(), id.store, secret); err != nil {
			return ErrWrongSecret
		}
	} else if err != nil {
		return err
	}
	url, err := id.key.Box("url", nil).Open(nil, h.SealedURL, nil)
	if id.url = string(url); err != nil {
		return ErrWrongSecret
	}
	return nil
}

// attach gives a store its first remote, or the new address of the one that it has.
func (id *identity) attach(o Options) error {
	if o.ReadOnly && id.url == "" {
		return errors.New("a remote cannot be added to a cache that is opened read-only")
	}
	ctx, remote := context.Background(), archive.New(id.store, id.key)
	err := archive.Inspect(ctx, id.store)
	if err == nil {
		err = remote.Recognise(ctx)
	}
	if errors.Is(err, archive.ErrEmpty) && id.url == "" {
		err = remote.Claim(ctx, id.wrapped)
	}
	id.url, id.moved = o.Remote, id.url != ""
	return err
}

// ChangeSecret wraps the master key under a new secret, here and on the
// remote. No data is rewritten, so it revokes nothing from someone who has
// kept the old secret and the old wrapped key.
func (t *Tree) ChangeSecret(ctx context.Context, secret []byte) error {
	if len(secret) == 0 {
		return errEmptySecret
	}
	return t.maintain(ctx, func(ctx context.Context) error {
		id := t.identity
		id.wrapped = id.key.Wrap(secret, t.options.cost)
		if t.archive != nil {
			if err := t.archive.Recognise(ctx); err != nil {
				return onRemote(err)
			}
			if err := t.archive.ReplaceKey(ctx, id.wrapped); err != nil {
				return onRemote(err)
			}
		}
		t.identity.wrapped = id.wrapped
		return t.ballast.Spend(func() error { return header.Write(t.folder, id.header()) })
	})
}
