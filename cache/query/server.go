package query

import (
	"context"
	"errors"
	"io"
	"strings"

	"github.com/larderfs/larder/cache/query/internal/lang"
	"github.com/larderfs/larder/cache/query/internal/rows"
	"github.com/larderfs/larder/internal/mongo"
)

// server is a MongoDB database.
type server struct{ db *mongo.Database }

func (s server) identity() string             { return s.db.Identity() }
func (s server) close() error                 { return s.db.Close() }
func (server) version(string) (string, error) { return "", nil }

func (s server) collections(ctx context.Context) (names []string, err error) {
	found, err := s.db.Collections(ctx)
	for _, collection := range found {
		if !strings.HasPrefix(collection.Name, "system.") {
			names = append(names, collection.Name)
		}
	}
	return names, serverFailure(err)
}

func (s server) describe(ctx context.Context, collection string) (traits, error) {
	found, err := s.db.Describe(ctx, collection)
	return traits{Collated: found.Collated, View: !found.Plain}, serverFailure(err)
}

func (s server) ask(ctx context.Context, collection string, _ traits, q *lang.Query) rows.Rows {
	return func(yield func(rows.Row, error) bool) {
		cursor, err := s.start(ctx, collection, q.Request())
		if err != nil {
			yield(rows.Row{}, serverFailure(err))
			return
		}
		defer cursor.Close()
		for {
			doc, err := cursor.Next(ctx)
			if err == nil && doc.Validate() != nil {
				err = errors.New("MongoDB has sent a malformed document")
			}
			if errors.Is(err, io.EOF) || !yield(rows.Row{Document: doc}, serverFailure(err)) || err != nil {
				return
			}
		}
	}
}

func (s server) start(ctx context.Context, collection string, r lang.Request) (*mongo.Cursor, error) {
	if r.Pipeline != nil {
		return s.db.Aggregate(ctx, collection, r.Pipeline)
	}
	return s.db.Find(ctx, collection, mongo.Find{Filter: r.Filter, Projection: r.Projection, Sort: r.Sort, Skip: r.Skip, Limit: r.Limit})
}

func serverFailure(err error) error {
	switch {
	case mongo.Is(err, mongo.Unavailable):
		return failure{errUnavailable, err.Error()}
	case mongo.Is(err, mongo.Invalid):
		return failure{errInvalid, err.Error()}
	}
	return err
}
