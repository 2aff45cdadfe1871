package mongo

import (
	"context"
	"io"

	"go.mongodb.org/mongo-driver/v2/bson"
	driver "go.mongodb.org/mongo-driver/v2/mongo"
)

// batchBytes is what a batch should take. Left alone, a server sends 16 MiB.
const batchBytes = 1 << 20

// Cursor reads an answer. It is for one goroutine at a time, and must be closed.
type Cursor struct {
	database     *Database
	cursor       *driver.Cursor
	count, bytes int64
}

func (d *Database) start(ctx context.Context, send func(context.Context, *driver.Database) (*driver.Cursor, error)) (*Cursor, error) {
	c := &Cursor{database: d}
	err := d.call(ctx, func(ctx context.Context, db *driver.Database) (err error) {
		c.cursor, err = send(ctx, db)
		return err
	})
	if err != nil {
		return nil, err
	}
	return c, nil
}

// Next returns a document, which is valid until the next call, or [io.EOF] after the last.
func (c *Cursor) Next(ctx context.Context) (bson.Raw, error) {
	var more bool
	var err error
	if c.cursor.RemainingBatchLength() > 0 || c.cursor.ID() == 0 {
		more = c.cursor.Next(ctx)
		err = c.database.explain(c.cursor.Err())
	} else {
		if c.count > 0 {
			c.cursor.SetBatchSize(int32(max(1, batchBytes*c.count/c.bytes)))
		}
		err = c.database.call(ctx, func(ctx context.Context, _ *driver.Database) error {
			more = c.cursor.Next(ctx)
			return c.cursor.Err()
		})
	}
	switch {
	case err != nil:
		return nil, err
	case !more:
		return nil, io.EOF
	}
	c.count++
	c.bytes += int64(len(c.cursor.Current))
	return c.cursor.Current, nil
}

// Close frees the cursor on the server.
func (c *Cursor) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	_ = c.cursor.Close(ctx) // else the server drops it by itself
	return nil
}
