package daemon

import (
	"context"
	"syscall"

	"github.com/larderfs/larder/cache/query"
	"github.com/larderfs/larder/cmd/larder/internal/control"
	"github.com/larderfs/larder/fs"
)

func (d *daemon) runQuery(ctx context.Context, q *control.Query) (*query.Report, error) {
	if q == nil {
		return nil, syscall.EINVAL
	}
	source, shown := d.store.Source(fs.Queries, string(q.Source)).(*query.Source)
	if !shown {
		return nil, syscall.ENOENT
	}
	if q.Saved {
		report, err := source.Run(ctx, string(q.Collection), string(q.Name))
		return &report, err
	}
	report, err := source.RunText(ctx, string(q.Collection), string(q.Name), q.Text)
	return &report, err
}
