package cache_test

import (
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/larderfs/larder/cache"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// openExample opens a store in a temporary folder.
func openExample() (store *cache.Store, done func()) {
	dir, err := os.MkdirTemp("", "larder")
	check(err)
	store, err = cache.Open(dir, cache.Options{Secret: []byte("a long passphrase"), MaxSize: 64 << 20})
	check(err)
	return store, func() {
		check(store.Close())
		check(os.RemoveAll(dir))
	}
}

func Example() {
	store, done := openExample()
	defer done()

	check(store.Put("notes/today.txt", strings.NewReader("buy flour")))
	content, err := store.Get("notes/today.txt")
	check(err)
	fmt.Println(string(content))

	check(store.Delete("notes/today.txt"))
	fmt.Println(store.State("notes/today.txt"))
	// Output:
	// buy flour
	// absent <nil>
}

func ExampleStore_Create() {
	store, done := openExample()
	defer done()

	w, err := store.Create("report.csv")
	check(err)
	defer w.Abandon()
	_, err = io.WriteString(w, "jam,3\n")
	check(err)
	fmt.Println(store.State("report.csv"))
	check(w.Close())
	fmt.Println(store.State("report.csv"))

	r, err := store.Open("report.csv")
	check(err)
	defer r.Close()
	_, err = io.Copy(os.Stdout, r)
	check(err)
	// Output:
	// partial <nil>
	// cached <nil>
	// jam,3
}

func ExampleStore_FS() {
	store, done := openExample()
	defer done()

	for _, name := range []string{"jars/plum.txt", "jars/fig.txt", "jars/labels.pdf"} {
		check(store.Put(name, strings.NewReader("…")))
	}
	fmt.Println(fs.Glob(store.FS(), "jars/*.txt"))
	// Output: [jars/fig.txt jars/plum.txt] <nil>
}

func ExampleStore_Reserve() {
	store, done := openExample()
	defer done()

	p, err := store.Reserve("label.txt", 8)
	check(err)
	_, err = p.WriteAt([]byte("jam"), 5)
	check(err)
	check(p.Close()) // or the process ends

	p, err = store.Resume("label.txt")
	check(err)
	fmt.Println(p.Missing())
	_, err = p.Write([]byte("plum "))
	check(err)
	check(p.Finish())

	content, err := store.Get("label.txt")
	fmt.Println(string(content), err)
	// Output:
	// [{0 5}] <nil>
	// plum jam <nil>
}
