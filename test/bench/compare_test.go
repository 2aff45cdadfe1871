package bench

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

var (
	onlyJobs       = flag.String("jobs", "", "run only the jobs that match this `pattern`")
	onlyContenders = flag.String("on", "", "run only on the filesystems that match this `pattern`")
	rounds         = flag.Int("rounds", 3, "take the median of this many")
	docs           = flag.String("docs", "", "write the table and the chart into this `folder`, after a whole run")
)

func TestMain(m *testing.M) { h.Main(m) }

// newMount has the files that the work reads: large, medium and source.tar.
func newMount(b *testing.B) *h.Mount {
	h.NeedTools(b, "fusermount3", "tar")
	m := h.New(b)
	m.Env, m.Lifetime = append(s3test.Env(), "LARDER_PASSPHRASE="+secret), 2*patience
	goRoot, err := exec.Command("go", "env", "GOROOT").Output()
	h.Check(b, err)
	m.Run(m.Command("tar", "-chf", "source.tar", "--mode=u+w", "-C", strings.TrimSpace(string(goRoot)), "src")).Want(b, 0)
	data := h.Random("large", h.GiB)
	h.Write(b, m.Home+"/large", data)
	h.Write(b, m.Home+"/medium", data[:256*h.MiB])
	b.ReportMetric(0, "ns/op")
	return m
}

func BenchmarkPeers(b *testing.B) {
	m, found := newMount(b), results{figures: map[cell][]float64{}}
	var present []contender
	for _, c := range contenders {
		if title := c.title(); title != "" && regexp.MustCompile("(?i)"+*onlyContenders).MatchString(c.name) {
			c.name = title
			present, found.titles = append(present, c), append(found.titles, title)
		}
	}
	for round := range *rounds {
		for _, j := range jobs {
			for turn := range present { // each round starts with another, so that none always follows the same one
				c := present[(turn+round)%len(present)]
				if regexp.MustCompile(*onlyJobs).MatchString(j.name) && (c.takesS3 || !j.onS3) {
					runTrial(m, c, j, func(r row, figure float64) {
						fmt.Fprintf(os.Stderr, "round %d  %-46s %-18s %9.2f\n", round+1, r.name, c.name, figure)
						found.add(r, c.name, figure)
					})
				}
			}
		}
	}
	fmt.Printf("\n%s\n", found.table())
	if *docs != "" && *onlyJobs == "" && *onlyContenders == "" && len(found.peers()) > 0 {
		h.Check(b, found.writeDocs(*docs))
	}
}

func runTrial(m *h.Mount, c contender, j job, record func(row, float64)) {
	t := &trial{Mount: m, record: record}
	if j.onS3 {
		t.server = s3test.Start(m.T)
		t.server.SetFaults(distant)
	}
	shell(m, "mkdir -p mnt state/remote")
	t.volume = c.create(m, t.server)
	t.volume.mount()
	j.run(t)
	t.stop()
	shell(m, "rm -r state")
}
