package mongo

import (
	"context"
	"fmt"

	"go.mongodb.org/mongo-driver/v2/bson"
	driver "go.mongodb.org/mongo-driver/v2/mongo"
	"go.mongodb.org/mongo-driver/v2/mongo/options"
)

// Collection describes a collection or a view.
type Collection struct {
	Name string
	// Plain says that it is no view or time series and has no default collation: its strings
	// compare byte by byte, and no _id repeats.
	Plain bool
	// Collated says that it has a default collation, or that the user may not learn whether it has.
	Collated bool
}

// Collections lists all that the user may read.
func (d *Database) Collections(ctx context.Context) ([]Collection, error) {
	return d.collections(ctx, bson.D{})
}

// Describe returns one collection. One that does not exist, and so is empty, is plain.
func (d *Database) Describe(ctx context.Context, name string) (Collection, error) {
	found, err := d.collections(ctx, bson.D{{Key: "name", Value: name}})
	for _, collection := range found {
		if collection.Name == name {
			return collection, nil
		}
	}
	return Collection{Name: name, Plain: err == nil}, err
}

func (d *Database) collections(ctx context.Context, filter bson.D) (found []Collection, err error) {
	err = d.call(ctx, func(ctx context.Context, db *driver.Database) error {
		specs, err := db.ListCollectionSpecifications(ctx, filter)
		for _, spec := range specs {
			collation, collated := spec.Options.Lookup("collation").DocumentOK()
			locale, _ := collation.Lookup("locale").StringValueOK()
			collated = collated && locale != "simple"
			found = append(found, Collection{spec.Name, spec.Type == "collection" && !collated, collated})
		}
		if !hasCode(err, codeUnauthorized) {
			return err
		}
		// A user with rights on single collections may learn their names, and no more.
		names, err := db.ListCollectionNames(ctx, filter, options.ListCollections().SetAuthorizedCollections(true))
		for _, name := range names {
			found = append(found, Collection{Name: name, Collated: true})
		}
		return err
	})
	return found, err
}

// Find is a find command. Each part may be left out.
type Find struct {
	Filter, Projection, Sort bson.Raw
	Skip, Limit              int64
}

// Find starts a query.
func (d *Database) Find(ctx context.Context, collection string, find Find) (*Cursor, error) {
	settings := options.Find()
	if find.Projection != nil {
		settings.SetProjection(find.Projection)
	}
	if find.Sort != nil {
		settings.SetSort(find.Sort)
	}
	if find.Skip != 0 {
		settings.SetSkip(find.Skip)
	}
	if find.Limit != 0 {
		settings.SetLimit(find.Limit)
	}
	return d.start(ctx, func(ctx context.Context, db *driver.Database) (*driver.Cursor, error) {
		return db.Collection(collection).Find(ctx, orAll(find.Filter), settings)
	})
}

// Aggregate starts a pipeline. It refuses one that writes.
func (d *Database) Aggregate(ctx context.Context, collection string, stages []bson.Raw) (*Cursor, error) {
	for _, stage := range stages {
		for _, name := range []string{"$out", "$merge"} {
			if _, err := stage.LookupErr(name); err == nil {
				return nil, &Error{Invalid, fmt.Sprintf("%s writes to the database, and Larder only reads; remove that stage", name)}
			}
		}
	}
	return d.start(ctx, func(ctx context.Context, db *driver.Database) (*driver.Cursor, error) {
		return db.Collection(collection).Aggregate(ctx, append([]bson.Raw{}, stages...))
	})
}

// Count counts the documents that match a filter, which may be nil.
func (d *Database) Count(ctx context.Context, collection string, filter bson.Raw) (count int64, err error) {
	err = d.call(ctx, func(ctx context.Context, db *driver.Database) error {
		count, err = db.Collection(collection).CountDocuments(ctx, orAll(filter))
		return err
	})
	return count, err
}

func orAll(filter bson.Raw) bson.Raw {
	if filter == nil {
		return bson.Raw{5, 0, 0, 0, 0}
	}
	return filter
}
