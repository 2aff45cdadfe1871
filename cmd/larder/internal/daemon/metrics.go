package daemon

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/larderfs/larder/fs"
)

// serveMetrics serves /metrics until stop is called. With no address it does nothing.
func serveMetrics(address string, store *fs.FS) (stop func(), err error) {
	listener, err := listenForMetrics(address)
	if listener == nil {
		return func() {}, err
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		prometheus.CollectorFunc(func(out chan<- prometheus.Metric) { collect(store.Status(), out) }))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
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
