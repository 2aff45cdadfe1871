package rows

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/query/internal/spool"
	"github.com/larderfs/larder/cache/tree"
)

func firstTwoBytes(dst []byte, doc bson.Raw) ([]byte, error) {
	return append(dst, bytes.TrimRight(doc[:2], "\x00")...), nil
}

func TestSortIsStableWhateverTheRoom(t *testing.T) {
	if testing.Short() {
		t.Skip("it has one user")
	}
	noise := rand.NewChaCha8([32]byte{})
	docs := make([]bson.Raw, 12_000)
	for i := range docs {
		docs[i] = make([]byte, 1000)
		_, _ = noise.Read(docs[i])
		docs[i][0], docs[i][1] = docs[i][0]%50, docs[i][1]%3
		binary.BigEndian.PutUint32(docs[i][2:], uint32(i))
	}
	want := slices.SortedFunc(slices.Values(docs), func(a, b bson.Raw) int { return bytes.Compare(a, b) })

	for name, c := range map[string]struct {
		memory, disk int64
		severalPass  bool
	}{
		"in memory": {64 << 20, 8 << 20, false},
		"in runs":   {1 << 20, 64 << 20, false},
		"in passes": {1 << 20, 8 << 20, true},
	} {
		t.Run(name, func(t *testing.T) {
			store, err := tree.Open(t.TempDir(), tree.Options{Secret: []byte("s"), MaxSize: c.disk})
			if err != nil {
				t.Fatal(err)
			}
			defer store.Close()
			pool := spool.NewPool(inner.Of(store).Shelf("s"), c.memory)
			for _, keep := range []int{0, 1, 700, 9000, 20_000} {
				passes, count := 0, 0
				in := func(yield func(bson.Raw, error) bool) {
					passes++
					_ = slices.IndexFunc(docs, func(doc bson.Raw) bool { return !yield(doc, nil) })
				}
				for doc, err := range (Sorter{Pool: pool}).Sort(in, firstTwoBytes, int64(keep)) {
					if err != nil || !bytes.Equal(doc, want[count]) {
						t.Fatalf("keeping %d: document %d is wrong: %v", keep, count, err)
					}
					count++
				}
				if keep == 0 && (passes > 1) != c.severalPass {
					t.Errorf("it took %d passes", passes)
				}
				if keep == 0 || keep > len(docs) {
					keep = len(docs)
				}
				if count != keep {
					t.Errorf("got %d documents, want %d", count, keep)
				}
			}
			if pool.Take(c.memory); !pool.Allows(0) {
				t.Error("memory was not given back")
			}
		})
	}
}

func TestARowCutShortIsNoEnd(t *testing.T) {
	whole := Append(nil, Row{Key: []byte("k"), Position: 300, Document: []byte("document")})
	for size := 1; size < len(whole); size++ {
		var last error
		for _, err := range Merge(bytes.NewReader(whole[:size])) {
			last = err
		}
		if !errors.Is(last, io.ErrUnexpectedEOF) {
			t.Errorf("%d bytes: got %v", size, last)
		}
	}
}
