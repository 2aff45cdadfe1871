// Package mongo reads from one MongoDB database, through the official driver.
//
// It cannot write. Every wait ends: within about 20 s if the server stops
// answering. No error holds a secret of the URI, or matches a [syscall.Errno]
// or [io.EOF]. All methods of a [Database] are safe for concurrent use.
package mongo

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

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
