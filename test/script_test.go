package test

import (
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	h "github.com/larderfs/larder/test/internal/harness"
)

// A script's $WORK is its home folder. It must unmount what it mounts.
func TestCommandLine(t *testing.T) {
	scripts, err := filepath.Glob("testdata/script/*.txtar")
	h.Check(t, err)
	for _, script := range scripts {
		t.Run(strings.TrimSuffix(filepath.Base(script), ".txtar"), func(t *testing.T) {
			s := h.NewSandbox(t)
			testscript.Run(t, testscript.Params{
				Files: []string{script}, WorkdirRoot: s.Home,
				Setup: func(env *testscript.Env) error {
					env.Vars = append(env.Vars, s.Environ()...)
					env.Vars = append(env.Vars, "HOME="+env.WorkDir, "XDG_DATA_HOME=", "XDG_CONFIG_HOME=")
					return nil
				},
				Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits},
			})
		})
	}
}

// exits CODE PROGRAM ARG... runs a program, which must exit with this code.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	code := 0
	err := ts.Exec("timeout", append([]string{strconv.Itoa(int(h.Patience.Seconds()))}, args[1:]...)...)
	if exit, ok := err.(interface{ ExitCode() int }); ok {
		code = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(code) != args[0] {
		ts.Fatalf("got exit code %d, want %s", code, args[0])
	}
}
