package remote

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larderfs/larder/internal/detach"
)

func TestAbandonedWorkIsBoundedAndLosesItsBuffer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool, buffer, started := make(detach.Workers, 1), []byte{0}, make(chan bool, 2)
		for range 2 {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			lent := lend(buffer)
			_, err := detach.Do(ctx, pool, func() (int, error) {
				started <- true
				time.Sleep(time.Hour)
				return 1, lent.copyIn([]byte{1}, 0)
			})
			lent.end()
			cancel()
			if !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("detach: %v; want the context's error", err)
			}
		}
		time.Sleep(2 * time.Hour)
		if len(started) != 1 || buffer[0] != 0 {
			t.Errorf("%d workers started, and the buffer is %v; want 1, and untouched", len(started), buffer)
		}
	})
}
