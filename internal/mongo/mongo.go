// Package mongo reads from one MongoDB database, through the official driver.
//
// It cannot write. Every wait ends: within about 20 s if the server stops
// answering. No error holds a secret of the URI, or matches a [syscall.Errno]
// or [io.EOF]. All methods of a [Database] are safe for concurrent use.
package mongo

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.mongodb.org/mongo-driver/v2/bson"
	driver "go.mongodb.org/mongo-driver/v2/mongo"
	"go.mongodb.org/mongo-driver/v2/mongo/options"
	"golang.org/x/sync/singleflight"
)

const (
	connectTimeout = 10 * time.Second
	closeTimeout   = time.Second
	maxConnections = 16
)

// Database connects when it is first used.
type Database struct {
	address    address
	health     health
	connecting singleflight.Group
	// calls counts the requests under way, and poolSize is how many can have a connection, or 0 for all.
	calls, poolSize atomic.Int64

	mu     sync.Mutex
	client *driver.Client
	closed bool
}

// Open checks a URI, and sends nothing.
func Open(uri string) (*Database, error) {
	a, err := parseURI(uri)
	if err != nil {
		return nil, err
	}
	return &Database{address: a}, nil
}

// Identity is the URI without its password, and with only the options that choose the user: a name for what is cached of it.
func (d *Database) Identity() string { return d.address.identity }

// Close drops all connections.
func (d *Database) Close() error {
	d.mu.Lock()
	client := d.client
	d.client, d.closed = nil, true
	d.mu.Unlock()
	disconnect(client)
	return nil
}

func disconnect(client *driver.Client) {
	if client != nil {
		ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
		defer cancel()
		_ = client.Disconnect(ctx) // nothing was written
	}
}

var errClosed = errors.New("the connection has been closed")

// connect waits aside, because the driver's look-up of a mongodb+srv name takes no context.
func (d *Database) connect(ctx context.Context) (*driver.Client, error) {
	select {
	case result := <-d.connecting.DoChan("", func() (any, error) { return d.dial() }):
		return result.Val.(*driver.Client), result.Err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (d *Database) dial() (*driver.Client, error) {
	d.mu.Lock()
	client, closed := d.client, d.closed
	d.mu.Unlock()
	if closed {
		return nil, errClosed
	} else if client != nil {
		return client, nil
	}
	settings := options.Client().SetAppName("larder").SetMaxPoolSize(maxConnections).
		SetConnectTimeout(connectTimeout).SetServerSelectionTimeout(connectTimeout).
		SetServerMonitor(d.health.monitor()).ApplyURI(d.address.uri)
	d.poolSize.Store(int64(*settings.MaxPoolSize))
	client, err := driver.Connect(settings)
	if err != nil {
		return nil, err
	}
	d.mu.Lock()
	if closed = d.closed; !closed {
		d.client = client
	}
	d.mu.Unlock()
	if closed {
		disconnect(client)
		return nil, errClosed
	}
	return client, nil
}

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
