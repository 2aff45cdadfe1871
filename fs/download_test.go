package fs_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/larderfs/larder/cache/download"
	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/fs"
)

func TestADownloadBeforeTheMountArrives(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("whole")) }))
	defer server.Close()
	store, err := fs.Open(t.TempDir(), tree.Options{Secret: []byte("secret")})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	running, err := store.Download(t.Context(), download.Request{URL: server.URL + "/f", Path: "f"})
	if err == nil {
		err = running.Wait(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}
	if attr, err := store.Tree().Lookup(tree.Root, "f"); err != nil || attr.Size != int64(len("whole")) {
		t.Errorf("its size is %d, with error %v", attr.Size, err)
	}
}
