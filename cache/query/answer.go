package query

import (
	"container/list"
	"crypto/sha256"
	"encoding/base64"
	"io"
	"time"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/query/internal/lang"
	"github.com/larderfs/larder/cache/query/internal/rows"
)

// maxKeyInLabel leaves a label within the size of a note.
const maxKeyInLabel = 24 << 10

// answer is what the source gave for one query. It is one item of a shelf, so a query
// always leaves with its documents. The item holds the query's key, then rows.
type answer struct {
	// id is the item's key, and is new for each time that the source was asked.
	id    string
	query *lang.Query
	label
	use *list.Element
}

// label is an answer's note. The catalog's lock guards Name and Used.
type label struct {
	Source, Collection string
	// Name is that of the query file that asked.
	Name   string
	Traits traits
	// Asked and Used are in nanoseconds since 1970.
	Asked, Used int64
	Count       int64
	// LacksID says that some document has no _id.
	LacksID bool
	KeySize int64
	// Key is the query's, unless it is large. Reading it from the item would count as a use.
	Key []byte
}

func digest(parts ...string) string {
	hash := sha256.New()
	for _, part := range parts {
		sum := sha256.Sum256([]byte(part))
		hash.Write(sum[:])
	}
	return base64.RawURLEncoding.EncodeToString(hash.Sum(nil)[:18])
}

func (a *answer) note() []byte {
	stored, key := a.label, a.query.Key()
	if len(key) <= maxKeyInLabel {
		stored.Key = []byte(key)
	}
	return encode(stored)
}

// encode uses BSON, whose strings, unlike JSON's, hold any file name.
func encode[T label | lastRun | pinList](value T) []byte {
	data, err := bson.Marshal(value)
	if err != nil {
		panic(err) // these types always encode
	}
	return data
}

func loadAnswer(shelf *inner.Shelf, item inner.Item) (a *answer, err error) {
	a = &answer{id: item.Key}
	if err := bson.Unmarshal(item.Note, &a.label); err != nil {
		return nil, err
	}
	key := a.Key
	if a.Key = nil; int64(len(key)) != a.KeySize {
		r, err := shelf.Open(a.id)
		if err != nil {
			return nil, err
		}
		defer r.Close()
		key = make([]byte, a.KeySize)
		if _, err := r.ReadAt(key, 0); err != nil {
			return nil, err
		}
	}
	a.query, err = lang.FromKey(string(key))
	return a, err
}

// memory is about what the answer takes in the catalog.
func (a *answer) memory() int64 { return 1024 + a.query.Memory() }

func (a *answer) isFresh(ttl time.Duration) bool {
	age := time.Since(time.Unix(0, a.Asked))
	return age >= 0 && age < ttl
}

// opened is an answer whose rows stay readable, whatever is evicted.
type opened struct {
	*answer
	item *inner.ItemReader
}

func (o opened) rows() io.Reader {
	return io.NewSectionReader(o.item, o.KeySize, o.item.Item().Size-o.KeySize)
}

// documentsOf merges answers by position, and gives what several of them hold once.
func documentsOf(open ...func() io.Reader) rows.Documents {
	return func(yield func(bson.Raw, error) bool) {
		var inputs []io.Reader
		for _, start := range open {
			inputs = append(inputs, start())
		}
		var last uint64
		for row, err := range rows.Merge(inputs...) {
			if err == nil && len(inputs) > 1 && row.Position == last {
				continue
			}
			if last = row.Position; !yield(row.Document, err) {
				return
			}
		}
	}
}
