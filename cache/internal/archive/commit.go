package archive

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/remote"
)

const (
	commitsFolder     = "commits"
	partsFolder       = "parts"
	checkpointsFolder = "checkpoints"
)

// Errors about commits.
var (
	// ErrTaken means that a commit has the number already, maybe this very one.
	ErrTaken = errors.New("another machine has published to the remote")
	// ErrEmptied means that a checkpoint covers the commit, and its content is gone.
	ErrEmptied = errors.New("the commit has been emptied")
)

// Token is a random name.
type Token [16]byte

// NewToken draws one.
func NewToken() (t Token) {
	rand.Read(t[:])
	return t
}

// Commit takes the store from one consistent state to the next. As a checkpoint, it holds the whole state.
type Commit struct {
	Number uint64
	// Token names this commit, and Parent the one before.
	Token, Parent Token
	// Home names the cache that made it, and Writer the mount.
	Home, Writer uint64
	// Generation is the writer's cut, or 0 if the commit only holds packs.
	Generation uint32
	// Epoch is the last commit that retired anything, maybe this one.
	Epoch uint64
	// Checkpointed says that its writer goes on to store a checkpoint of it.
	Checkpointed bool
	// Packs are those that its records name. One with no tag is lost.
	Packs []pack.Sent
	// Retired packs will be deleted, and must be sent again before a later commit names them.
	Retired []pack.ID
	// Notes are changes to the records of holds and machines.
	Notes []byte
	// Parts hold the start of its records, and Records the rest.
	Parts   []Token
	Records []byte

	// packParts hold the list of packs instead, if it is long.
	packParts []Token
}

const (
	sentSize     = 32
	packsPerPart = 1 << 17
)

var errTooLarge = errors.New("the commit is too large for other machines to read")

var be = binary.BigEndian

func appendNames[T ~[16]byte](b []byte, names []T) []byte {
	b = binary.AppendUvarint(b, uint64(len(names)))
	for _, name := range names {
		b = append(b, name[:]...)
	}
	return b
}

func readNames[T ~[16]byte](r *codec.Reader, limit int) []T {
	names := make([]T, r.Varint(uint64(limit/16)))
	for i := range names {
		r.Fill(names[i][:])
	}
	return names
}

func appendPacks(b []byte, packs []pack.Sent) []byte {
	b = binary.AppendUvarint(b, uint64(len(packs)))
	for _, p := range packs {
		b = be.AppendUint64(append(append(b, p.ID[:]...), p.Tag[:]...), uint64(p.Size))
	}
	return b
}

func readPacks(r *codec.Reader, limit int) []pack.Sent {
	packs := make([]pack.Sent, r.Varint(uint64(limit/sentSize)))
	for i := range packs {
		r.Fill(packs[i].ID[:])
		r.Fill(packs[i].Tag[:])
		packs[i].Size = r.Size()
	}
	return packs
}

// encode gives, with a varint before each list and each field of varying length but the last:
//
//	token, parent 16 each | home, writer, epoch 8 each | generation 4 | checkpointed 1 |
//	parts with packs 16 each | with none, packs: name 16, tag 8, size 8 | retired 16 each | notes | parts 16 each | records
func (c *Commit) encode() []byte {
	b := append(append(make([]byte, 0, 256+len(c.Records)), c.Token[:]...), c.Parent[:]...)
	b = be.AppendUint32(be.AppendUint64(be.AppendUint64(be.AppendUint64(b, c.Home), c.Writer), c.Epoch), c.Generation)
	if b = append(b, 0); c.Checkpointed {
		b[len(b)-1] = 1
	}
	if b = appendNames(b, c.packParts); len(c.packParts) == 0 {
		b = appendPacks(b, c.Packs)
	}
	b = append(binary.AppendUvarint(appendNames(b, c.Retired), uint64(len(c.Notes))), c.Notes...)
	return append(appendNames(b, c.Parts), c.Records...)
}

func decodeCommit(number uint64, b []byte) (*Commit, error) {
	r, c := codec.NewReader(b), &Commit{Number: number}
	r.Fill(c.Token[:])
	r.Fill(c.Parent[:])
	c.Home, c.Writer, c.Epoch, c.Generation, c.Checkpointed = r.Uint64(), r.Uint64(), r.Uint64(), r.Uint32(), r.Varint(1) == 1
	if c.packParts = readNames[Token](&r, len(b)); len(c.packParts) == 0 {
		c.Packs = readPacks(&r, len(b))
	}
	c.Retired, c.Notes = readNames[pack.ID](&r, len(b)), r.Bytes(r.Varint(uint64(len(b))))
	c.Parts, c.Records = readNames[Token](&r, len(b)), r.Rest()
	return c, r.Finish("a commit")
}

// sealCommit first stores a long list of packs as parts, once.
func (a *Archive) sealCommit(ctx context.Context, name string, c *Commit) ([]byte, error) {
	if len(c.Packs) > packsPerPart && len(c.packParts) == 0 {
		var parts []Token
		for packs := range slices.Chunk(c.Packs, packsPerPart) {
			part, err := a.PutPart(ctx, appendPacks(nil, packs))
			if err != nil {
				return nil, err
			}
			parts = append(parts, part)
		}
		c.packParts = parts
	}
	plain := c.encode()
	if len(plain) > maxPlainSize*3/4 {
		return nil, errTooLarge
	}
	return a.seal(name, plain), nil
}

// Publish creates a commit.
func (a *Archive) Publish(ctx context.Context, c *Commit) error {
	name := numbered(commitsFolder, c.Number)
	sealed, err := a.sealCommit(ctx, name, c)
	if err == nil {
		err = a.store.Create(ctx, name, sealed)
	}
	if errors.Is(err, remote.ErrExists) {
		return ErrTaken
	}
	return err
}

// Commit reads a commit.
func (a *Archive) Commit(ctx context.Context, number uint64) (*Commit, error) {
	return a.read(ctx, commitsFolder, number)
}

func (a *Archive) read(ctx context.Context, folder string, number uint64) (*Commit, error) {
	name := numbered(folder, number)
	data, err := a.get(ctx, name)
	if err == nil && len(data) == 0 {
		err = ErrEmptied
	}
	if err == nil {
		data, err = a.open(name, data)
	}
	if err != nil {
		return nil, err
	}
	c, err := decodeCommit(number, data)
	for i := 0; err == nil && i < len(c.packParts); i++ {
		if data, err = a.Part(ctx, c.packParts[i]); err == nil {
			r := codec.NewReader(data)
			c.Packs = append(c.Packs, readPacks(&r, len(data))...)
			err = r.Finish("a list of packs")
		}
	}
	if err != nil {
		return nil, err
	}
	return c, nil
}

// HasCommit asks with a GET, which costs less than a listing.
func (a *Archive) HasCommit(ctx context.Context, number uint64) (bool, error) {
	_, err := a.store.ReadAt(ctx, numbered(commitsFolder, number), make([]byte, 1), 0)
	if errors.Is(err, remote.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// Commits lists the commits from a number on.
func (a *Archive) Commits(ctx context.Context, from uint64) ([]Numbered, error) {
	return listNumbered(ctx, a.store, commitsFolder, from)
}

func partName(part Token) string { return fmt.Sprintf("%s/%x", partsFolder, part[:]) }

// PutPart stores records ahead of the commit that will name them.
func (a *Archive) PutPart(ctx context.Context, records []byte) (Token, error) {
	part := NewToken()
	return part, a.store.Put(ctx, partName(part), a.seal(partName(part), records))
}

// Part reads a part's records.
func (a *Archive) Part(ctx context.Context, part Token) ([]byte, error) {
	data, err := a.get(ctx, partName(part))
	if err != nil {
		return nil, err
	}
	return a.open(partName(part), data)
}

// PutCheckpoint stores the state after a commit, for new machines to start from.
func (a *Archive) PutCheckpoint(ctx context.Context, c *Commit) error {
	name := numbered(checkpointsFolder, c.Number)
	sealed, err := a.sealCommit(ctx, name, c)
	if err != nil {
		return err
	}
	return a.store.Put(ctx, name, sealed)
}

// Checkpoint reads the newest checkpoint, or returns nil if there is none from a number on.
func (a *Archive) Checkpoint(ctx context.Context, from uint64) (*Commit, error) {
	all, err := listNumbered(ctx, a.store, checkpointsFolder, from)
	if err != nil || len(all) == 0 {
		return nil, err
	}
	return a.read(ctx, checkpointsFolder, all[len(all)-1].Number)
}
