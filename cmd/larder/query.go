package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/query"
	"github.com/larderfs/larder/cmd/larder/internal/batch"
	"github.com/larderfs/larder/cmd/larder/internal/control"
	"github.com/larderfs/larder/cmd/larder/internal/mounts"
	"github.com/larderfs/larder/fs"
)

func queryCommand() *cobra.Command {
	const example = "larder query ~/larder/queries/shop/orders late.json"
	var asJSON bool
	command := &cobra.Command{
		Use:   "query COLLECTION_DIR FILE...",
		Short: "Run query files or batch lists, and print a row for each query",
		Long: "Run queries on a collection, in order. A FILE is a query, or a batch list: the names of query files, one a line, " +
			"relative to the list. It is looked for here, then in COLLECTION_DIR. A query that fails does not stop the rest.",
		Example: "  " + example + "\n  larder query --json . batch.txt",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) < 2 || slices.Contains(args, "") {
				return fmt.Errorf("name a collection's folder, then query files or batch lists, as in: %s", example)
			}
			return nil
		},
		RunE: func(command *cobra.Command, args []string) error {
			return failed(runQueries(command.Context(), args[0], args[1:], asJSON))
		},
	}
	command.Flags().BoolVar(&asJSON, "json", false, "print a report a line, and no totals")
	return command
}

// collection is a folder queries/SOURCE/NAME of a mount.
type collection struct {
	mount             mounts.Mount
	dir, source, name string
}

func findCollection(dir string) (c collection, err error) {
	var stat unix.Stat_t
	if c.mount, c.dir, stat, err = findInode(dir); err != nil {
		return c, fmt.Errorf("cannot use %s: %w", printable(dir), err)
	}
	parts := strings.Split(strings.TrimPrefix(c.dir, c.mount.Point+"/"), "/")
	if len(parts) != 3 || parts[0] != fs.Queries || stat.Mode&unix.S_IFMT != unix.S_IFDIR {
		return c, fmt.Errorf("%s is not a collection's folder; name one like %s/queries/NAME/COLLECTION", printable(dir), c.mount.Point)
	}
	c.source, c.name = parts[1], parts[2]
	return c, nil
}

func (c collection) run(ctx context.Context, q batch.Query) query.Report {
	var reply control.Reply
	saved, text, err := q.Read(c.dir)
	if err == nil {
		reply, err = call(ctx, c.mount, control.Request{Op: control.RunQuery, Query: &control.Query{
			Source: []byte(c.source), Collection: []byte(c.name), Name: []byte(q.Name()), Saved: saved, Text: text,
		}})
	}
	if err != nil {
		return query.Report{Query: q.Name(), Error: err.Error()}
	}
	return *reply.Report
}

func runQueries(ctx context.Context, dir string, files []string, asJSON bool) error {
	c, err := findCollection(dir)
	if err != nil {
		return err
	}
	queries := batch.Expand(files, c.dir)
	var table queryTable
	for _, q := range queries {
		table.nameWidth = max(table.nameWidth, min(utf8.RuneCountInString(printable(q.Name())), maxNameWidth))
	}
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetEscapeHTML(false)
	for _, q := range queries {
		report := c.run(ctx, q)
		if row := table.add(report); asJSON {
			err = encoder.Encode(report)
		} else {
			_, err = fmt.Println(row)
		}
		if err != nil {
			return err
		}
	}
	if !asJSON {
		_, err = fmt.Println(table.totals())
	}
	if table.failures > 0 {
		err = errors.Join(err, fmt.Errorf("%d of %s failed; see above", table.failures, queriesCount(len(queries))))
	}
	return err
}
