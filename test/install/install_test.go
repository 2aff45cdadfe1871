package install

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
)

func TestMain(m *testing.M) { h.Main(m) }

// newSandbox also returns the top of the checkout.
func newSandbox(t *testing.T) (*h.Sandbox, string) {
	t.Helper()
	if os.Getenv("LARDER_TEST_INSTALL") == "" {
		t.Skip("run: make test-install")
	}
	top, err := filepath.Abs("../..")
	h.Check(t, err)
	return h.NewSandbox(t), top
}

func wantWorking(s *h.Sandbox, binary string) {
	s.T.Helper()
	s.Run(s.Command("sh", "-exc", `
		trap '"$0" unmount mnt --no-wait 2>/dev/null || true' EXIT
		head -c 3M /dev/urandom > file
		"$0" mount mnt --remote remote
		cp file mnt/
		"$0" unmount mnt
		"$0" mount mnt --remote remote --cache-dir new
		cmp file mnt/file
	`, binary)).Want(s.T, 0)
}

// The README's line installs the last commit from a tagged clone. The other modules come from Go's cache, so nothing uses the network.
func TestGoInstall(t *testing.T) {
	s, top := newSandbox(t)
	const version = "v0.99.1"
	s.Shell("git -c safe.directory='*' clone -q --bare '" + top + "' larder.git && git -C larder.git tag -f " + version)
	modules, err := exec.Command("go", "env", "GOMODCACHE").Output()
	h.Check(t, err)
	shell, _ := h.ReadmeCode(t, top)
	line := regexp.MustCompile(`(?m)^go install .*`).FindString(shell)
	h.Equal(t, "the README has a go install line", line != "", true)
	install := exec.Command("sh", "-c", line)
	install.Dir, install.Env = s.Home, append(os.Environ(),
		"GOBIN="+s.Home+"/bin", "GOMODCACHE="+s.Home+"/modules", "GOFLAGS=-modcacherw -trimpath", "CGO_ENABLED=0",
		"GOPROXY=file://"+strings.TrimSpace(string(modules))+"/cache/download", "GOPRIVATE=github.com/larderfs", "GOSUMDB=off",
		"GIT_ALLOW_PROTOCOL=file", "GIT_CONFIG_COUNT=1",
		"GIT_CONFIG_KEY_0=url.file://"+s.Home+"/larder.git.insteadOf", "GIT_CONFIG_VALUE_0=https://github.com/larderfs/larder")
	s.Run(install).Want(t, 0)
	s.Shell("rm -rf modules larder.git")
	s.Run(s.Command("bin/larder", "version")).Want(t, 0, "larder "+version+"\nformat 1\n")
	wantWorking(s, s.Home+"/bin/larder")
}

func only(t *testing.T, pattern string) string {
	t.Helper()
	found, err := filepath.Glob(pattern)
	if err != nil || len(found) != 1 {
		t.Fatalf("%s matches %q: %v", pattern, found, err)
	}
	return found[0]
}

func TestBinariesAreStaticAndSummed(t *testing.T) {
	s, top := newSandbox(t)
	sums := s.Shell("cd '" + top + "/dist' && sha256sum --check checksums.txt")
	for arch, machine := range map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64} {
		h.Result{Output: sums}.Want(t, 0, arch+": OK", arch+".deb: OK", arch+".rpm: OK")
		binary, err := elf.Open(only(t, top+"/dist/*"+arch))
		h.Check(t, err)
		h.Equal(t, "the machine of "+arch, binary.Machine, machine)
		h.Equal(t, "the loader of "+arch, binary.Section(".interp"), nil)
		h.Check(t, binary.Close())
	}
}

var packaged = []string{
	"usr/bin/larder", "usr/sbin/mount.fuse.larder", "usr/lib/systemd/system/larder@.service", "usr/lib/systemd/user/larder@.service",
	"usr/share/man/man1/larder.1.gz", "usr/share/man/man1/larder-mount.1.gz", "usr/share/man/man8/mount.fuse.larder.8.gz",
	"usr/share/bash-completion/completions/larder", "usr/share/fish/vendor_completions.d/larder.fish", "/_larder",
	"usr/share/doc/larder/copyright", "usr/share/doc/larder/docs/services.md",
}

func TestDeb(t *testing.T) {
	s, top := newSandbox(t)
	h.NeedTools(t, "dpkg-deb", "man")
	deb := only(t, top+"/dist/*"+runtime.GOARCH+".deb")
	s.Run(s.Command("dpkg-deb", "--info", deb)).Want(t, 0, "Depends: fuse3", "Architecture: "+runtime.GOARCH)
	s.Run(s.Command("dpkg-deb", "--vextract", deb, "root")).Want(t, 0, packaged...)
	version := strings.Split(filepath.Base(deb), "_")[1]
	s.Run(s.Command("root/usr/bin/larder", "--version")).Want(t, 0, "larder v"+version+"\n")
	s.Run(s.Command("root/usr/sbin/mount.fuse.larder", "--help")).Want(t, 0, "SOURCE DIR")
	s.Run(s.Command("man", "-l", "root/usr/share/man/man1/larder-mount.1.gz")).Want(t, 0, "--max-size SIZE", "larder mount ~/larder")
	h.Equal(t, "man's warnings", s.Shell("man --warnings -l root/usr/share/man/man?/* 2>&1 >/dev/null"), "")
	s.Shell("bash -n root/usr/share/bash-completion/completions/larder")
	wantWorking(s, s.Home+"/root/usr/bin/larder")
}

func TestRPM(t *testing.T) {
	s, top := newSandbox(t)
	h.NeedTools(t, "rpm")
	for arch, name := range map[string]string{"amd64": "x86_64", "arm64": "aarch64"} {
		s.Run(s.Command("rpm", "--query", "--info", "--list", "--requires", "--package", only(t, top+"/dist/*"+arch+".rpm"))).
			Want(t, 0, append([]string{name, "fuse3"}, packaged...)...)
	}
}
