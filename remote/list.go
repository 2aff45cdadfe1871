package remote

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// maxEmptyPages ends a listing whose server hands out new tokens for ever.
const maxEmptyPages = 10_000

var errEndlessListing = errors.New("the remote's listing never ends: it repeats a page, or sends only empty ones")

func (c *client) List(ctx context.Context, folder, after string) ([]Object, error) {
	if folder != "" && !validNamePart(folder) {
		return nil, fmt.Errorf("list %q: %w", folder, errBadName)
	}
	objects, err := c.allPages(ctx, folder, after)
	if err != nil {
		return nil, fmt.Errorf("list %s/: %w", folder, err)
	}
	objects = slices.DeleteFunc(objects, func(o Object) bool {
		return o.Name <= after || folder != "" && !validName(o.Name)
	})
	slices.SortFunc(objects, func(a, b Object) int { return strings.Compare(a.Name, b.Name) })
	return slices.CompactFunc(objects, func(a, b Object) bool { return a.Name == b.Name }), nil
}

// allPages retries each page alone: on a flaky remote a long listing would never succeed in one go.
func (c *client) allPages(ctx context.Context, folder, after string) ([]Object, error) {
	var objects []Object
	seen := map[string]bool{}
	for token, emptyPages := "", 0; !seen[token] && emptyPages < maxEmptyPages; {
		seen[token] = true
		var p page
		err := c.send(ctx, c.reads, "list", func(ctx context.Context) (err error) {
			p, err = c.backend.list(ctx, folder, after, token)
			return err
		})
		if err != nil {
			return nil, err
		}
		objects = append(objects, p.objects...)
		if p.next == "" {
			return objects, nil
		}
		if len(p.objects) == 0 {
			emptyPages++
		}
		token = p.next
	}
	return nil, errEndlessListing
}
