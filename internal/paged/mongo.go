package paged

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/internal/mongo"
)

// collection is a MongoDB collection in the order of its _id, which no change of a document moves.
type collection struct {
	Options
	db       *mongo.Database
	requests atomic.Int64
}

func openCollection(o Options) (*collection, error) {
	db, err := mongo.Open(o.Source)
	return &collection{Options: o, db: db}, err
}

func (c *collection) Filters() bool   { return true }
func (c *collection) Requests() int64 { return c.requests.Load() }
func (c *collection) Close() error    { return c.db.Close() }

func (c *collection) Count(ctx context.Context, until string) (int, error) {
	filter, err := c.filter(Scan{To: until})
	if err != nil {
		return 0, err
	}
	asked := time.Now()
	c.requests.Add(1)
	count, err := c.db.Count(ctx, c.Collection, filter)
	if err == nil && until == "" {
		c.Saw(List{Total: int(count), Asked: asked})
	}
	return int(count), err
}

func (c *collection) Pages(ctx context.Context, first, last int, got func(Page)) (int, error) {
	asked := time.Now()
	total, err := c.Count(ctx, "")
	if err != nil {
		return 0, err
	}
	return cutCounted(c.PageSize, first, last, List{Total: total, Asked: asked}, func(from, to int, item func(string) error) error {
		return c.find(ctx, mongo.Find{Skip: int64(from), Limit: int64(to - from)}, item)
	}, got)
}

func (c *collection) Scan(ctx context.Context, scan Scan, got func(string) error) error {
	filter, err := c.filter(scan)
	if err != nil {
		return err
	}
	return c.find(ctx, mongo.Find{Filter: filter}, got)
}

func (c *collection) filter(scan Scan) (bson.Raw, error) {
	var bounds bson.D
	for _, bound := range [][2]string{{"$gt", scan.From}, {"$lte", scan.To}} {
		if bound[1] == "" {
			continue
		}
		var parsed bson.Raw
		if err := bson.UnmarshalExtJSON([]byte(`{"time":`+bound[1]+`}`), false, &parsed); err != nil {
			return nil, fmt.Errorf("MongoDB cannot compare with %.40q; check `modified`", bound[1])
		}
		bounds = append(bounds, bson.E{Key: bound[0], Value: parsed.Lookup("time")})
	}
	if bounds == nil {
		return nil, nil
	}
	return bson.Marshal(bson.D{{Key: c.Modified, Value: bounds}})
}

func (c *collection) find(ctx context.Context, find mongo.Find, got func(string) error) (err error) {
	if find.Sort, err = bson.Marshal(bson.D{{Key: "_id", Value: 1}}); err != nil {
		return err
	}
	c.requests.Add(1)
	cursor, err := c.db.Find(ctx, c.Collection, find)
	if err != nil {
		return err
	}
	defer cursor.Close()
	for {
		document, err := cursor.Next(ctx)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		item, err := bson.MarshalExtJSON(document, false, false)
		if err != nil {
			return fmt.Errorf("a document cannot be written as JSON: %s", err.Error())
		}
		if err := got(string(item)); err != nil {
			return err
		}
	}
}
