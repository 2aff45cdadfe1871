package daemon

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/fs"
	"github.com/larderfs/larder/remote"
)

// metrics counts what status does not. It is nil without --metrics, and then nothing is counted.
type metrics struct {
	address                          string
	operationSeconds, requestSeconds *prometheus.HistogramVec
	operationErrors, requestErrors   *prometheus.CounterVec
}

func newMetrics(address string) *metrics {
	if address == "" {
		return nil
	}
	seconds := func(name, help, label string, least float64, buckets int) *prometheus.HistogramVec {
		return prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Namespace: "larder", Name: name, Help: help, Buckets: prometheus.ExponentialBuckets(least, 4, buckets),
		}, []string{label})
	}
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Namespace: "larder", Name: name, Help: help}, labels)
	}
	m := &metrics{
		address:          address,
		operationSeconds: seconds("operation_duration_seconds", "How long requests from the kernel took.", "operation", 4e-6, 12),
		operationErrors:  counter("operation_errors_total", "Requests from the kernel that failed.", "operation", "errno"),
		requestSeconds:   seconds("remote_request_duration_seconds", "How long requests to the remote took; each try counts.", "kind", 1e-3, 9),
		requestErrors:    counter("remote_request_errors_total", "Requests to the remote that failed; each try counts.", "kind"),
	}
	// A counter that first shows at 1 has not risen, so an alert would miss the first error.
	for _, kind := range []string{"get", "read", "put", "create", "delete", "list"} {
		m.requestSeconds.WithLabelValues(kind)
		m.requestErrors.WithLabelValues(kind)
	}
	for _, operation := range []string{"open", "read", "write", "flush", "fsync"} {
		m.operationErrors.WithLabelValues(operation, "EIO")
	}
	m.operationErrors.WithLabelValues("write", "ENOSPC")
	return m
}

func (m *metrics) operationCounter() func(fs.Operation) {
	if m == nil {
		return nil
	}
	return func(o fs.Operation) {
		m.operationSeconds.WithLabelValues(o.Name).Observe(o.Took.Seconds())
		if o.Errno != 0 {
			m.operationErrors.WithLabelValues(o.Name, unix.ErrnoName(o.Errno)).Inc()
		}
	}
}

func (m *metrics) requestCounter() func(remote.Request) {
	if m == nil {
		return nil
	}
	return func(r remote.Request) {
		m.requestSeconds.WithLabelValues(r.Kind).Observe(r.Took.Seconds())
		if r.Failed {
			m.requestErrors.WithLabelValues(r.Kind).Inc()
		}
	}
}

// serve serves /metrics until stop is called.
func (m *metrics) serve(store *fs.FS) (stop func(), err error) {
	if m == nil {
		return func() {}, nil
	}
	listener, err := listenForMetrics(m.address)
	if err != nil {
		return nil, err
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		m.operationSeconds, m.operationErrors, m.requestSeconds, m.requestErrors,
		prometheus.CollectorFunc(func(out chan<- prometheus.Metric) { collect(store.Status(), out) }))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 5 * time.Minute}
	go func() { _ = server.Serve(listener) }() // it returns when it is closed
	return func() { _ = server.Close() }, nil
}

func collect(s fs.Status, out chan<- prometheus.Metric) {
	send := func(name, help string, kind prometheus.ValueType, value int64, labels prometheus.Labels) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("larder_"+name, help, nil, labels), kind, float64(value))
	}
	send("used_bytes", "Room that the cache folder takes.", prometheus.GaugeValue, s.UsedBytes, nil)
	send("max_bytes", "The cache folder's limit.", prometheus.GaugeValue, s.MaxBytes, nil)
	send("available_bytes", "Incompressible data that fits without evicting.", prometheus.GaugeValue, s.AvailableBytes, nil)
	send("unsent_bytes", "About how much the remote lacks.", prometheus.GaugeValue, s.UnsentBytes, nil)
	send("sent_bytes_total", "What was sent to the remote.", prometheus.CounterValue, s.SentBytes, nil)
	send("pinned_bytes", "What pins keep local.", prometheus.GaugeValue, s.PinnedBytes, nil)
	var online int64
	if s.Online {
		online = 1
	}
	send("online", "0 if the remote cannot be reached or sending has stopped, else 1.", prometheus.GaugeValue, online, nil)
	send("inodes", "Files, folders and links.", prometheus.GaugeValue, s.Inodes, nil)
	send("evictions_total", "Files evicted or, with a remote, blocks.", prometheus.CounterValue, s.Evictions, nil)
	for name, tier := range map[string]fs.Tier{"memory": s.Tiers.Memory, "disk": s.Tiers.Disk, "remote": s.Tiers.Remote} {
		labels := prometheus.Labels{"tier": name}
		send("tier_hits_total", "Frames that a tier had.", prometheus.CounterValue, tier.Hits, labels)
		send("tier_misses_total", "Frames that a tier had not.", prometheus.CounterValue, tier.Misses, labels)
	}
}
