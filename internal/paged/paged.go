// Package paged reads a list of JSON items, by page or whole, from an HTTP
// API, a MongoDB collection or a local file. It caches no item.
//
// An item is valid JSON on one line. An error names the setting to change, and may name a host or a path.
package paged

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/larderfs/larder/internal/mongo"
	"github.com/larderfs/larder/internal/web"
)

// Limits on what a source may send.
const (
	// MaxBytes bounds a reply, a page, and an item of a file.
	MaxBytes = 32 << 20
	// MaxDepth bounds the nesting of arrays and objects.
	MaxDepth = 256
)

// Unknown is the total of a source that gives none.
const Unknown = -1

// ErrShifted ends a scan that may have missed items, because the list changed under it.
var ErrShifted = errors.New("the list changed too much while it was read, or its order differs from one request to the next; add a stable sort to the `source`")

var (
	errTooLarge = fmt.Errorf("over %d MiB", MaxBytes>>20)
	errTooDeep  = fmt.Errorf("nested over %d deep", MaxDepth)
)

// Source is a list. It is safe for concurrent use.
type Source interface {
	// Pages passes on the pages from first to last, counted from 1, and any others that come with them.
	// If it meets the end, it returns the number of a page that does not exist, and otherwise 0.
	Pages(ctx context.Context, first, last int, got func(Page)) (beyond int, err error)
	// Count returns how many items were modified up to a time, which is JSON, or "" for all. It may be [Unknown].
	Count(ctx context.Context, until string) (int, error)
	// Scan passes on every item that stays in place meanwhile. One that moves may come twice, or not at all.
	Scan(ctx context.Context, scan Scan, got func(item string) error) error
	// Filters says whether times may be given to Count and Scan, as far as is known.
	Filters() bool
	Requests() int64
	Close() error
}

// Scan selects items by the time of their last change.
type Scan struct {
	// From and To are JSON, as items hold it, or "" for no bound. Whether From is included is the server's choice.
	From, To string
	// Pause may be told of a passing failure late in a long scan. If it returns nil, the scan goes on.
	Pause func(error) error
}

// Page is some items, and the state of the list that they were part of.
type Page struct {
	Number int
	Items  []string
	List   List
}

// List is what one reply told of the whole list.
type List struct {
	Total int
	// Edition changes with the list, if the source has a better sign of that than its total.
	Edition string
	Asked   time.Time
}

// Options are the settings that the manual describes, and two hooks.
type Options struct {
	Source, Collection   string
	Headers              map[string]string
	Style                Style
	PageParam, SizeParam string
	FirstPage            *int
	Total, Items, Next   string
	ID, Modified         string
	FromParam, ToParam   string
	PageSize             int
	TTL                  time.Duration

	// Saw is told of each reply about the whole list, before its pages are passed on.
	Saw func(List)
	// Learnt is what an earlier run found out, and Learn is told when that changes.
	Learnt Learnt
	Learn  func(Learnt)
}

// Check names the first setting that is wrong.
func (o Options) Check() error {
	isMongo := mongo.IsURI(o.Source)
	switch {
	case o.Source == "":
		return errors.New("source is empty; give a URL or a file")
	case isMongo && o.Collection == "":
		return errors.New("a MongoDB source needs collection = \"NAME\", in its table of the config file")
	case isMongo:
		return mongo.CheckURI(o.Source)
	case o.Collection != "":
		return errors.New("collection is for a mongodb:// source; take it out")
	case web.IsURL(o.Source):
		return o.checkHTTP()
	case strings.Contains(o.Source, "://"):
		return errors.New("source must be an http://, https:// or mongodb:// URL, or the path of a JSON or JSON Lines file")
	}
	return nil
}

// Open sends no request.
func Open(o Options) (Source, error) {
	if err := o.Check(); err != nil {
		return nil, err
	}
	if o.Saw == nil {
		o.Saw = func(List) {}
	}
	switch {
	case mongo.IsURI(o.Source):
		return openCollection(o)
	case web.IsURL(o.Source):
		return openAPI(o)
	}
	return &file{Options: o}, nil
}

type finalError struct{ error }

func (e finalError) Unwrap() error { return e.error }

// Final says that a failure waits for its user to act, so that trying again unasked is of no use.
func Final(err error) bool {
	_, final := errors.AsType[finalError](err)
	return final || mongo.Is(err, mongo.Denied) || mongo.Is(err, mongo.Invalid) || web.Status(err)/100 == 4 && !web.Passing(err)
}

// Wait is how long the source asked to be left alone.
func Wait(err error) time.Duration { return web.Wait(err) }
