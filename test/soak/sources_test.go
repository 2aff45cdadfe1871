package soak

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// origins reads objects that change meanwhile. An open file must be one version.
type origins struct{ site *site }

func (j origins) step(p place) error {
	number := p.IntN(originObjects)
	if p.IntN(20) == 0 {
		j.site.versions[number].Add(1)
	}
	_, err := readOrigin(p, number)
	if errors.Is(err, unix.ESTALE) {
		return errUnfinished
	}
	return err
}

func (j origins) check(p place) error {
	for number := range originObjects {
		version, err := readOrigin(p, number)
		if errors.Is(err, unix.ESTALE) || (err == nil && version != j.site.versions[number].Load()) {
			return fmt.Errorf("object %d is outdated: %w", number, errUnfinished)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func readOrigin(p place, number int) (version uint64, err error) {
	name := fmt.Sprint(number)
	file, err := os.Open(p.Path("origins/site/" + name))
	if err != nil {
		return 0, err
	}
	defer file.Close()
	var head [8]byte
	if _, err := io.ReadFull(file, head[:]); err != nil {
		return 0, err
	}
	version = binary.BigEndian.Uint64(head[:])
	content := object(name, version)
	for i := 0; i < 3 && err == nil; i++ {
		err = wantRange(p, file, content)
	}
	return version, err
}

// pages turns pages in any order.
type pages struct{}

func (j pages) step(p place) error {
	if p.IntN(50) == 0 {
		return j.check(p)
	}
	number := 1 + p.IntN(itemCount/pageSize)
	name := fmt.Sprintf("pages/items/%04d.json", number)
	got, err := os.ReadFile(p.Path(name))
	if err != nil {
		return err
	}
	var compact bytes.Buffer
	if err := json.Compact(&compact, got); err != nil {
		return fmt.Errorf("WRONG CONTENT in %s: %w", name, err)
	}
	return compare(name, compact.Bytes(), jsonArray(items()[(number-1)*pageSize:number*pageSize]))
}

func (pages) check(p place) error {
	return wantFile(p, "pages/items/items.jsonl", []byte(strings.Join(items(), "\n")+"\n"))
}

// queries asks for ranges, many of which an earlier one covers.
type queries struct{}

func (queries) step(p place) error {
	stem := fmt.Sprint("queries/db/items/q", p.IntN(30))
	least, most := 10*p.IntN(prices/10), 10*p.IntN(prices/10)
	least, most = min(least, most), max(least, most)
	if err := os.WriteFile(p.Path(stem+".json"), fmt.Appendf(nil, `{"price": {"$gte": %d, "$lt": %d}}`, least, most), 0o644); err != nil {
		return err
	}
	got, err := os.ReadFile(p.Path(stem + ".result.jsonl"))
	if err != nil {
		return err
	}
	var want []string
	for i, item := range items() {
		if price := priceOf(i); price >= least && price < most {
			want = append(want, item+"\n")
		}
	}
	slices.Sort(want)
	return compare(stem, []byte(strings.Join(slices.Sorted(strings.Lines(string(got))), "")), []byte(strings.Join(want, "")))
}

// check needs the server, whatever is cached.
func (j queries) check(p place) error {
	const stem = "queries/db/items/new"
	if err := os.WriteFile(p.Path(stem+".json"), fmt.Appendf(nil, `{"_id": %d}`, -1-p.Int32()), 0o644); err != nil {
		return err
	}
	if err := wantFile(p, stem+".result.jsonl", nil); err != nil {
		return err
	}
	return j.step(p)
}
