package test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
)

// The harness has built the binary, "make test" would run this test again, and TestGoInstall runs "go install".
const readmeStandIns = `make() {
	if [ "$1" = test ]; then command make --dry-run "$@" >/dev/null; else command make --old-file=build "$@"; fi
}
go() { [ "$1" = install ]; }
`

func TestReadmeShellExamples(t *testing.T) {
	h.NeedTools(t, "make")
	s := h.NewSandbox(t)
	checkout, err := filepath.Abs("..")
	h.Check(t, err)
	s.Run(s.Command("sh", "-ec", `cp -R "$0/README.md" "$0/Makefile" "$0/.ci" "$0/examples" .; mkdir bin; ln -s "$1" bin/larder`,
		checkout, s.Binary)).Want(t, 0)

	shell, _ := h.ReadmeCode(t, checkout)
	script := readmeStandIns
	for line := range strings.Lines(shell) {
		script += "{\n" + line + "} || exit\n" // -e would overlook a failure before &&
	}
	s.Run(s.Command("sh", "-xc", script)).Want(t, 0,
		"Generated a new key", string(h.Read(t, s.Home+"/README.md")), "items.jsonl",
		"covered by beach.json", "0 failed", "mnt-remote (online)", "Mounted "+s.Home+"/larder\n")
	s.Larder("unmount", "larder").Want(t, 0)
}

const readmeProgram = `package main

import (
	"fmt"
	"strings"

	"github.com/larderfs/larder/cache"
)

func main() {
	dir, secret := %q, []byte(%q)
	%s
	fmt.Printf("%%s", content)
}
`

func TestReadmeGoExample(t *testing.T) {
	const secret = "a long passphrase"
	m := h.New(t)
	_, example := h.ReadmeCode(t, "..")
	checked := strings.ReplaceAll(example, "\n", "\nif err != nil { panic(err) }\n")
	program := filepath.Join(m.Home, "example")
	h.Write(t, program+".go", fmt.Appendf(nil, readmeProgram, m.CacheDir, secret, checked))
	build := exec.Command("go", "build", "-trimpath", "-o", program, program+".go")
	build.Env = append(os.Environ(), "CGO_ENABLED=0") // as the release binary, whose compiled packages it shares
	m.Run(build).Want(t, 0)
	h.Equal(t, "what it read", m.Run(m.Command(program)).Want(t, 0).Output, "buy flour")

	m.Env = append(m.Env, "LARDER_PASSPHRASE="+secret)
	m.Start()
	h.WantContent(t, m.Path("notes/today.txt"), []byte("buy flour"))
}
