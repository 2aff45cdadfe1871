package s3test_test

import (
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/larderfs/larder/remote"
	"github.com/larderfs/larder/test/internal/s3test"
)

func TestListingOfOverAThousandKeys(t *testing.T) {
	server, store := start(t, s3test.Faults{})
	var want []remote.Object
	for i := range 1100 {
		want = append(want, remote.Object{Name: fmt.Sprintf("packs/%04d", i), Size: 1})
		must(t, store.Put(t.Context(), want[i].Name, []byte{1}))
	}
	server.SetFaults(s3test.Faults{FailShare: 0.3})
	if got, err := store.List(t.Context(), "packs", want[9].Name); !slices.EqualFunc(got, want[10:], sameNameAndSize) {
		t.Errorf("List gave %d objects, %v; want %d", len(got), err, len(want)-10)
	}
}

func sameNameAndSize(a, b remote.Object) bool { return a.Name == b.Name && a.Size == b.Size }

// paging makes a server answer each continuation token with the given XML.
func paging(pages map[string]string) s3test.Faults {
	return answering(func(w http.ResponseWriter, r *http.Request) {
		_, _ = fmt.Fprintf(w, "<ListBucketResult>%s</ListBucketResult>", pages[r.URL.Query().Get("continuation-token")])
	})
}

func entry(name string) string {
	return "<Contents><Key>some/prefix/" + name + "</Key><Size>1</Size></Contents>"
}

func continuedAt(token string) string {
	return "<IsTruncated>true</IsTruncated><NextContinuationToken>" + token + "</NextContinuationToken>"
}

func TestListingSurvivesAnEmptyPage(t *testing.T) {
	_, store := start(t, paging(map[string]string{
		"":  entry("packs/a") + continuedAt("2"),
		"2": continuedAt("3"),
		"3": entry("packs/b") + "<IsTruncated>false</IsTruncated>",
	}))
	want := []remote.Object{{Name: "packs/a", Size: 1}, {Name: "packs/b", Size: 1}}
	if got, err := store.List(t.Context(), "packs", ""); !slices.Equal(got, want) {
		t.Errorf("List = %v, %v; want %v", got, err, want)
	}
}

func TestListingThatCannotEndIsAnError(t *testing.T) {
	for name, pages := range map[string]map[string]string{
		"repeated token": {"": entry("packs/a") + continuedAt("2"), "2": continuedAt("3"), "3": continuedAt("2")},
		"missing token":  {"": entry("packs/a") + continuedAt("")},
	} {
		server, store := start(t, paging(pages))
		if got, err := store.List(t.Context(), "packs", ""); err == nil || got != nil || server.TotalRequests() != len(pages) {
			t.Errorf("%s: List = %v, %v after %v", name, got, err, server.Requests())
		}
	}
}
