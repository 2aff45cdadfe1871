// Package mongotest gives a test a real MongoDB database, behind a proxy that counts requests and can fail.
//
// The server is FerretDB, embedded on SQLite, or the one that LARDER_TEST_MONGODB names.
// The race detector makes FerretDB very slow to build and to run, so the Makefile
// runs every package that imports this one without it.
package mongotest

import (
	"context"
	"crypto/rand"
	"log/slog"
	"net/url"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/FerretDB/FerretDB/ferretdb"
	"go.mongodb.org/mongo-driver/v2/bson"
	"go.mongodb.org/mongo-driver/v2/mongo"
	"go.mongodb.org/mongo-driver/v2/mongo/options"
)

// Variable may hold the URI of a server to use instead: mongodb://, one host with its port, no TLS.
const Variable = "LARDER_TEST_MONGODB"

// Server is a new, empty database, which goes when the test ends.
type Server struct {
	*Proxy
	// DB reaches it directly, whatever the proxy does.
	DB *mongo.Database

	t      testing.TB
	direct url.URL
}

// Start makes a database. Call it before making a mount, so that it outlives that.
func Start(t testing.TB) *Server {
	t.Helper()
	uri := os.Getenv(Variable)
	if uri == "" {
		uri = embed(t)
	}
	direct, err := url.Parse(uri)
	if err != nil || direct.Scheme != "mongodb" || direct.Port() == "" {
		t.Fatalf("%s must look like mongodb://HOST:PORT/", Variable)
	}
	client, err := mongo.Connect(options.Client().ApplyURI(uri).SetDirect(true))
	if err != nil {
		t.Fatal(err)
	}
	s := &Server{Proxy: startProxy(t, direct.Host), DB: client.Database("larder_" + rand.Text()), t: t, direct: *direct}
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		if os.Getenv(Variable) != "" {
			if err := s.DB.Drop(ctx); err != nil {
				t.Error(err)
			}
		}
		_ = client.Disconnect(ctx) // the test is over
	})
	return s
}

// embed starts FerretDB, whose embedded form has no telemetry reporter.
func embed(t testing.TB) (uri string) {
	t.Helper()
	server, err := ferretdb.New(&ferretdb.Config{
		Listener: ferretdb.ListenerConfig{TCP: "127.0.0.1:0"},
		Logger:   slog.New(slog.DiscardHandler),
		Handler:  "sqlite", SQLiteURL: "file:" + t.TempDir() + "/?_pragma=synchronous(off)",
	})
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan error)
	go func() { stopped <- server.Run(ctx) }()
	t.Cleanup(func() {
		stop()
		if err := <-stopped; err != nil {
			t.Error(err)
		}
	})
	return server.MongoDBURI()
}

// URI names the database through the proxy.
func (s *Server) URI() string {
	uri, settings := s.direct, s.direct.Query()
	settings.Set("directConnection", "true")
	if uri.User != nil && !settings.Has("authSource") {
		settings.Set("authSource", "admin")
	}
	uri.Host, uri.Path, uri.RawQuery = s.Address(), "/"+s.DB.Name(), settings.Encode()
	return uri.String()
}

// Insert adds documents, written in Extended JSON, to a collection.
func (s *Server) Insert(collection string, documents ...string) {
	s.t.Helper()
	parsed := make([]bson.D, len(documents))
	for i, document := range documents {
		if err := bson.UnmarshalExtJSON([]byte(document), false, &parsed[i]); err != nil {
			s.t.Fatalf("%s: %v", document, err)
		}
	}
	for batch := range slices.Chunk(parsed, 1000) {
		if _, err := s.DB.Collection(collection).InsertMany(s.t.Context(), batch); err != nil {
			s.t.Fatal(err)
		}
	}
}
