package remote

import (
	"context"
	"io"
	"net"
	"net/http"
	"syscall"

	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/sys/unix"
)

const (
	// maxUnsentInSocket makes writes to a socket keep step with the link, so that they show its progress.
	maxUnsentInSocket = 128 << 10
	// After a body's last byte, up to maxInFlight of it may still be on the way, and gets time at slowestLinkRate.
	maxInFlight     = 4 << 20
	slowestLinkRate = 256 << 10
)

func newHTTPClient() *awshttp.BuildableClient {
	return awshttp.NewBuildableClient().
		WithDialerOptions(func(d *net.Dialer) { d.Control = limitUnsent }).
		WithTransportOptions(func(t *http.Transport) {
			t.MaxIdleConnsPerHost = maxReads + maxWrites
			// HTTP/2 would keep using a dead connection after a request on it was cancelled.
			t.Protocols = new(http.Protocols)
			t.Protocols.SetHTTP1(true)
		})
}

func limitUnsent(_, _ string, socket syscall.RawConn) error {
	return socket.Control(func(fd uintptr) {
		// Without it progress is only coarser.
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsentInSocket)
	})
}

// meteredClient reports bodies to the request's meter. It sits under the SDK,
// whose own passes over a body are neither progress nor traffic.
type meteredClient struct{ next s3.HTTPClient }

func (c meteredClient) Do(request *http.Request) (*http.Response, error) {
	ctx := request.Context()
	if request.Body != nil && request.ContentLength > 0 {
		request = request.WithContext(ctx) // a copy
		request.Body = &sentBody{ReadCloser: request.Body, ctx: ctx, size: request.ContentLength}
	}
	reply, err := c.next.Do(request)
	// An error page is no progress: it would stretch the retries on a broken remote.
	if err == nil && reply.StatusCode < http.StatusMultipleChoices {
		reply.Body = receivedBody{ReadCloser: reply.Body, meter: meterOf(ctx)}
	}
	return reply, err
}

type sentBody struct {
	io.ReadCloser
	ctx        context.Context
	size, done int64
}

func (b *sentBody) Read(p []byte) (int, error) {
	if b.done >= b.size {
		return b.ReadCloser.Read(p)
	}
	m := meterOf(b.ctx)
	n, err := m.admit(b.ctx, int(min(int64(len(p)), b.size-b.done)))
	if err != nil {
		return 0, err
	}
	n, err = b.ReadCloser.Read(p[:n])
	if b.done += int64(n); b.done == b.size {
		m.draining(min(b.size, maxInFlight), slowestLinkRate)
	}
	return n, err
}

type receivedBody struct {
	io.ReadCloser
	meter *meter
}

func (b receivedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if n > 0 {
		b.meter.received()
	}
	return n, err
}
