package remote

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
)

// ErrNoCreateOnly stops sending for good, and leads the user to --single-writer.
func TestOnlyARefusedCreateShowsThatThereIsNoCreateOnly(t *testing.T) {
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": "id", "AWS_SECRET_ACCESS_KEY": "secret", "AWS_EC2_METADATA_DISABLED": "true", "AWS_PROFILE": "",
	} {
		t.Setenv(name, value)
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNotImplemented) }))
	defer server.Close()
	store, err := Open("s3://bucket?endpoint="+server.URL, Options{})
	if err != nil {
		t.Fatal(err)
	}
	if err := store.Create(t.Context(), "a", nil); !errors.Is(err, ErrNoCreateOnly) || !isFinal(err) {
		t.Errorf("Create: %v", err)
	}
	_, getErr := store.Get(t.Context(), "a")
	_, listErr := store.List(t.Context(), "", "")
	for _, err := range []error{getErr, listErr, store.Put(t.Context(), "a", nil), store.Delete(t.Context(), "a")} {
		if err == nil || errors.Is(err, ErrNoCreateOnly) || !isFinal(err) {
			t.Errorf("got %v, want a plain refusal", err)
		}
	}
}
