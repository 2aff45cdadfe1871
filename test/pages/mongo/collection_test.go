package mongo

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"go.mongodb.org/mongo-driver/v2/bson"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/mongotest"
)

func TestMain(m *testing.M) { h.Main(m) }

func card(id, second int) string {
	return fmt.Sprintf(`{"_id":%d,"z":9007199254740993,"core":{"at":{"$date":"2024-01-01T00:%02d:%02d.001Z"}}}`, id, second/60, second%60)
}

func TestACollectionIsPagedAndMirrored(t *testing.T) {
	server := mongotest.Start(t)
	var cards []string
	for id := range 100 {
		cards = append(cards, card(id, id))
	}
	server.Insert("cards", slices.Concat(cards[50:], cards[:50])...)
	m := h.New(t)
	config := fmt.Sprintf("[pages.c]\nsource = %q\ncollection = 'cards'\nmodified = 'core.at'\nttl = '0s'\nretry = '50ms'\n", server.URI())
	h.Write(t, m.Home+"/larder.toml", []byte(config))
	m.Start("--config", m.Home+"/larder.toml")
	h.Stat(t, m.Path("pages/c/0002.json"))
	h.Equal(t, "queries for a mount and a lookup", server.Queries(), 0)

	wantPage := func(page int) {
		t.Helper()
		items := strings.Join(cards[(page-1)*12:min(page*12, len(cards))], ",\n")
		h.WantContent(t, m.Path(fmt.Sprintf("pages/c/%04d.json", page)), []byte("[\n"+items+"\n]\n"))
	}
	wantMirror := func() {
		t.Helper()
		got := strings.Fields(string(h.Read(t, m.Path("pages/c/items.jsonl"))))
		if missing := slices.DeleteFunc(slices.Clone(cards), func(card string) bool { return slices.Contains(got, card) }); len(missing) > 0 || len(got) != len(cards) {
			t.Fatalf("items.jsonl has %d of %d cards, and lacks %.300s; %s", len(got), len(cards), fmt.Sprint(missing), h.Read(t, m.Path("pages/c/info.json")))
		}
	}
	h.Equal(t, "names", len(h.Names(t, m.Path("pages/c"))), 11)
	wantPage(2)
	wantPage(9)
	_, err := os.ReadFile(m.Path("pages/c/0010.json"))
	h.WantError(t, "past the end", err, syscall.ENOENT)
	wantMirror()

	_, err = server.DB.Collection("cards").DeleteMany(t.Context(), bson.M{"_id": bson.M{"$in": []int{7, 20}}})
	h.Check(t, err)
	cards[7] = card(7, 200)
	cards = append(slices.Delete(cards, 20, 21), card(100, 99))
	server.Insert("cards", cards[7], cards[99])
	wantMirror()
	var info struct {
		Ranges []string
		Error  string
	}
	h.Check(t, json.Unmarshal(h.Read(t, m.Path("pages/c/info.json")), &info))
	h.Equal(t, "ranges and error", fmt.Sprint(info), "{[0-2024-01-01T00:01:39.001Z:99 2024-01-01T00:01:39.001Z-2024-01-01T00:03:20.001Z:1] }")

	wantPage(2)
	server.Set(mongotest.Down)
	wantPage(2)
	server.Set(mongotest.Up)
	h.Eventually(t, func() error { _, err := os.ReadFile(m.Path("pages/c/0005.json")); return err })
	wantPage(5)
}
