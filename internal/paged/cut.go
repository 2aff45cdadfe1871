package paged

import "fmt"

var errPageTooLarge = fmt.Errorf("a page is %w; lower `page-size`", errTooLarge)

// cutter cuts a run of items into pages.
type cutter struct {
	size int
	got  func(Page)
	// at is the position of the next item, from 0.
	at    int
	page  Page
	bytes int
}

// add takes the next position, whose item is "" if the server left it out.
func (c *cutter) add(item string, list List) error {
	if c.at%c.size == 0 {
		c.page, c.bytes = Page{Number: c.at/c.size + 1, List: list}, 0
	}
	if item != "" {
		c.page.Items = append(c.page.Items, item)
	}
	if c.bytes += len(item); c.bytes > MaxBytes {
		return errPageTooLarge
	}
	if c.at++; c.at%c.size == 0 {
		c.got(c.page)
	}
	return nil
}

// finish passes on the page that the list ends in, and returns the number of the next.
func (c *cutter) finish() (beyond int) {
	if c.at%c.size != 0 && len(c.page.Items) > 0 {
		c.got(c.page)
		return c.page.Number + 1
	}
	return c.at/c.size + 1
}

// cutCounted is [Source.Pages] for a list whose total is known, and which can be read from any position.
func cutCounted(size, first, last int, list List, read func(from, to int, got func(string) error) error, got func(Page)) (beyond int, err error) {
	c := cutter{size: size, got: got, at: (first - 1) * size}
	if to := min(last*size, list.Total); c.at < to {
		if err := read(c.at, to, func(item string) error { return c.add(item, list) }); err != nil {
			return 0, err
		}
	}
	if c.at < last*size {
		beyond = c.finish()
	}
	return beyond, nil
}
