package lang

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"go.mongodb.org/mongo-driver/v2/bson"
	"go.mongodb.org/mongo-driver/v2/mongo"
	"go.mongodb.org/mongo-driver/v2/mongo/options"

	"github.com/larderfs/larder/cache/query/internal/extjson"
	"github.com/larderfs/larder/cache/query/internal/sorttest"
)

// realDatabase needs MongoDB itself: FerretDB answers too many queries otherwise.
func realDatabase(t *testing.T) *mongo.Database {
	uri := os.Getenv("LARDER_TEST_MONGODB")
	if uri == "" {
		t.Skip("LARDER_TEST_MONGODB names no server")
	}
	client, err := mongo.Connect(options.Client().ApplyURI(uri))
	if err != nil {
		t.Fatal(err)
	}
	db := client.Database("larder_" + rand.Text())
	t.Cleanup(func() {
		ctx := context.WithoutCancel(t.Context())
		if err := errors.Join(db.Drop(ctx), client.Disconnect(ctx)); err != nil {
			t.Error(err)
		}
	})
	return db
}

func ask(ctx context.Context, c *mongo.Collection, r Request) (docs []bson.Raw, err error) {
	var cursor *mongo.Cursor
	if r.Pipeline != nil {
		cursor, err = c.Aggregate(ctx, r.Pipeline)
	} else {
		find := options.Find().SetSkip(r.Skip).SetLimit(r.Limit)
		if r.Projection != nil {
			find.SetProjection(r.Projection)
		}
		if r.Sort != nil {
			find.SetSort(r.Sort)
		}
		cursor, err = c.Find(ctx, r.Filter, find)
	}
	if err == nil {
		err = cursor.All(ctx, &docs)
	}
	return docs, err
}

func TestRandomQueriesGiveWhatMongoDBGives(t *testing.T) {
	db, compared := realDatabase(t), 0
	for seed := range uint64(seeds()) {
		g, collection := newGenerator(seed), db.Collection("c")
		var all []bson.Raw
		for id := range 60 {
			all = append(all, documents(t, fmt.Sprintf("{_id: %d, %s}", id, g.fields(3)))...)
		}
		_, emptying := collection.DeleteMany(t.Context(), bson.D{})
		if _, err := collection.InsertMany(t.Context(), all); err != nil || emptying != nil {
			t.Fatal(emptying, err)
		}
		for range 100 {
			stages, ordered := g.stages(g.filter(g.IntN(3)))
			text := "[" + strings.Join(stages, ", ") + "]"
			q := parse(t, text)
			answer, refusal := ask(t.Context(), collection, q.Request())
			miss := mustCollect(t, q.Finish(stream(answer)))
			check := func(route string, got []bson.Raw, err error) {
				if (err != nil) != (refusal != nil) || !same(got, miss, ordered) {
					t.Fatalf("seed %d: %s\n%s gives, with error %v:\n%sa miss, with error %v:\n%s", seed, text, route, err, show(got), refusal, show(miss))
				}
			}
			// MongoDB's own order on a path through an array can change with a $project that follows.
			if !ordered {
				got, err := ask(t.Context(), collection, asWritten(t, stages))
				check("the pipeline as written", got, err)
			}
			if q.Vet(stream(all)) == nil {
				got, err := collect(q.Run(stream(all), sorttest.InMemory))
				check("a hit", got, err)
				compared++
			}
		}
	}
	t.Logf("%d hits were compared", compared)
}

func asWritten(t *testing.T, stages []string) (r Request) {
	for _, stage := range stages {
		parsed, err := extjson.Parse([]byte(stage))
		if err != nil {
			t.Fatal(err)
		}
		r.Pipeline = append(r.Pipeline, parsed.Data)
	}
	return r
}
