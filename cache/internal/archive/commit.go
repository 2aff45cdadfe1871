package archive

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/crypto"
)

const (
	commitsFolder     = "commits"
	partsFolder       = "parts"
	checkpointsFolder = "checkpoints"
)

// Errors about commits.
var (
	// ErrTaken means that another commit has the number.
	ErrTaken = errors.New("another machine has published to the remote")
	// ErrEmptied means that a checkpoint covers the commit, and its content is gone.
	ErrEmptied = errors.New("the commit has been emptied")
)

// Token is a random name.
type Token [16]byte

// NewToken draws one.
func NewToken() (t Token) {
	crypto.Random(t[:])
	return t
}

// Commit takes the store from one consistent state to the next.
type Commit struct {
	Number uint64
	// Token names this attempt at the number, and Parent the commit before.
	Token, Parent Token
	// Full says that it holds all records, not only the changed ones.
	Full      bool
	NextInode int64
	// Parts hold its first records, and Records the rest.
	Parts   []Token
	Records []byte
	// Packs are those that went to the remote for it.
	Packs []pack.Sent
}

// encode gives:
//
//	token 16 | parent 16 | full 1 | next inode 8 | parts varint | each 16 |
//	packs varint | each: name 16, tag 8, size 8 | records
func (c *Commit) encode() []byte {
	b := append(append(make([]byte, 0, 128+len(c.Records)), c.Token[:]...), c.Parent[:]...)
	if b = append(b, 0); c.Full {
		b[len(b)-1] = 1
	}
	b = binary.AppendUvarint(binary.BigEndian.AppendUint64(b, uint64(c.NextInode)), uint64(len(c.Parts)))
	for _, part := range c.Parts {
		b = append(b, part[:]...)
	}
	b = binary.AppendUvarint(b, uint64(len(c.Packs)))
	for _, p := range c.Packs {
		b = binary.BigEndian.AppendUint64(append(append(b, p.ID[:]...), p.Tag[:]...), uint64(p.Size))
	}
	return append(b, c.Records...)
}

func decodeCommit(number uint64, b []byte) (*Commit, error) {
	r, c := codec.NewReader(b), &Commit{Number: number}
	r.Fill(c.Token[:])
	r.Fill(c.Parent[:])
	c.Full, c.NextInode = r.Varint(1) == 1, r.Size()
	c.Parts = make([]Token, r.Varint(uint64(len(b)/16)))
	for i := range c.Parts {
		r.Fill(c.Parts[i][:])
	}
	c.Packs = make([]pack.Sent, r.Varint(uint64(len(b)/32)))
	for i := range c.Packs {
		r.Fill(c.Packs[i].ID[:])
		r.Fill(c.Packs[i].Tag[:])
		c.Packs[i].Size = r.Size()
	}
	c.Records = r.Rest()
	return c, r.Finish("a commit")
}

// Publish creates a commit. It succeeds too if an earlier try got through, whose reply was lost.
func (a *Archive) Publish(ctx context.Context, c *Commit) error {
	name := numbered(commitsFolder, c.Number)
	err := a.create(ctx, name, a.seal(name, c.encode()))
	if errors.Is(err, ErrOtherStore) {
		return ErrTaken
	}
	return err
}

// Commit reads a commit.
func (a *Archive) Commit(ctx context.Context, number uint64) (*Commit, error) {
	name := numbered(commitsFolder, number)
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
	return decodeCommit(number, data)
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

// MarkCheckpoint says that new machines may start from this full commit.
func (a *Archive) MarkCheckpoint(ctx context.Context, number uint64) error {
	name := numbered(checkpointsFolder, number)
	return a.store.Put(ctx, name, a.seal(name, nil))
}

// Checkpoint returns the newest checkpoint's commit, or 0.
func (a *Archive) Checkpoint(ctx context.Context) (uint64, error) {
	all, err := listNumbered(ctx, a.store, checkpointsFolder, 0)
	if err != nil || len(all) == 0 {
		return 0, err
	}
	return all[len(all)-1].Number, nil
}
