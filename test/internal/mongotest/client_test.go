package mongotest_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/internal/mongo"
	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/mongotest"
)

const documents = 300

func start(t *testing.T) (*mongotest.Server, *mongo.Database) {
	t.Parallel()
	server := mongotest.Start(t)
	var all []string
	for i := range documents {
		all = append(all, fmt.Sprintf(`{"_id": %d}`, i))
	}
	server.Insert("things", all...)
	return server, open(t, server.URI())
}

func open(t *testing.T, uri string) *mongo.Database {
	db, err := mongo.Open(uri)
	h.Check(t, err)
	t.Cleanup(func() { h.Check(t, db.Close()) })
	return db
}

func raw(t *testing.T, text string) (document bson.Raw) {
	h.Check(t, bson.UnmarshalExtJSON([]byte(text), false, &document))
	return document
}

func drain(t *testing.T, db *mongo.Database, find mongo.Find) (count int, err error) {
	cursor, err := db.Find(t.Context(), "things", find)
	if err != nil {
		return 0, err
	}
	defer cursor.Close()
	for ; ; count++ {
		if _, err := cursor.Next(t.Context()); errors.Is(err, io.EOF) {
			return count, nil
		} else if err != nil {
			return count, err
		}
	}
}

func wantKind(t *testing.T, err error, kind mongo.Kind) {
	t.Helper()
	if _, isErrno := errors.AsType[syscall.Errno](err); isErrno || !mongo.Is(err, kind) {
		t.Fatalf("got %v, want an error of kind %d", err, kind)
	}
}

func TestReads(t *testing.T) {
	server, db := start(t)
	found, err := db.Collections(t.Context())
	h.Check(t, err)
	h.Equal(t, "collections", fmt.Sprint(found), "[{things true false}]")
	count, err := drain(t, db, mongo.Find{Filter: raw(t, `{"_id": {"$gte": 10}}`), Skip: 5})
	h.Check(t, err)
	h.Equal(t, "found", count, documents-15)
	total, err := db.Count(t.Context(), "things", nil)
	h.Check(t, err)
	h.Equal(t, "counted", total, documents)
	h.Equal(t, "queries", server.Queries(), 2)

	_, err = db.Aggregate(t.Context(), "things", []bson.Raw{raw(t, `{"$out": "other"}`)})
	wantKind(t, err, mongo.Invalid)
	h.Equal(t, "queries", server.Queries(), 2)
	_, err = drain(t, db, mongo.Find{Filter: raw(t, `{"a": {"$nonsense": 1}}`)})
	wantKind(t, err, mongo.Invalid)
}

func TestAnOutageIsNeverTheEndOfAnAnswer(t *testing.T) {
	server, db := start(t)
	server.DownAt("getMore")
	for range 2 {
		_, err := drain(t, db, mongo.Find{})
		wantKind(t, err, mongo.Unavailable)
	}
	server.Set(mongotest.Up)
	count, err := drain(t, db, mongo.Find{})
	h.Check(t, err)
	h.Equal(t, "found", count, documents)
}

func TestAWaitForASilentServerEnds(t *testing.T) {
	t.Parallel()
	for name, state := range map[string]mongotest.State{"hung": mongotest.Hung, "with a heartbeat": mongotest.Stalled} {
		t.Run(name, func(t *testing.T) {
			server, db := start(t)
			_, err := drain(t, db, mongo.Find{})
			h.Check(t, err)
			server.Set(state)
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			_, err = db.Count(ctx, "things", nil)
			server.Set(mongotest.Down)
			wantKind(t, err, mongo.Unavailable)
		})
	}
}

func TestABusyServerDoesNotMakeAQueryInvalid(t *testing.T) {
	server, db := start(t)
	for _, refusal := range []string{
		`"code": 462, "errorLabels": ["SystemOverloadedError"]`, `"code": 99999, "errorLabels": ["RetryableError"]`,
		`"code": 24`, `"code": 365`, `"code": 10058`, `"code": 13388`,
	} {
		server.Answer("find", raw(t, `{"ok": 0, "errmsg": "not now", `+refusal+`}`))
		_, err := drain(t, db, mongo.Find{})
		wantKind(t, err, mongo.Unavailable)
	}
}

func TestAWrongPasswordIsNotRepeated(t *testing.T) {
	server, _ := start(t)
	uri, err := url.Parse(server.URI())
	h.Check(t, err)
	uri.User = url.UserPassword("ann", "hunter2")
	_, err = drain(t, open(t, uri.String()), mongo.Find{})
	wantKind(t, err, mongo.Denied)
	h.Equal(t, "password in the error", strings.Contains(err.Error(), "hunter2"), false)
}
