package harness

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
)

// handOffVariable gives a test's own process the folder of the binaries.
const handOffVariable = "LARDER_TEST_BINARIES"

// HandOff runs a top-level test in a process of its own, which starts at once
// and goes on beside the tests that follow. It is for those that mostly wait:
//
//	if harness.HandOff(t) {
//		return
//	}
func HandOff(t *testing.T) (done bool) {
	t.Helper()
	if os.Getenv(handOffVariable) != "" {
		return false
	}
	NeedFUSE(t)
	Binary(t) // here, so that no two processes build one at once
	ReleaseBinary(t)
	self, err := os.Executable()
	Check(t, err)
	var output strings.Builder
	command := exec.Command(self, "-test.v", "-test.run=^"+t.Name()+"$", fmt.Sprint("-test.timeout=", 3*Patience))
	command.Env = append(os.Environ(), handOffVariable+"="+binDir)
	command.Stdout, command.Stderr = &output, &output
	Check(t, command.Start())
	t.Parallel()
	switch err := command.Wait(); {
	case err == nil && strings.Contains(output.String(), "--- PASS: "+t.Name()+" "):
		t.Log(strings.TrimSpace(output.String()))
	case err == nil && strings.Contains(output.String(), "--- SKIP: "+t.Name()+" "):
		t.Skip(output.String())
	default:
		t.Errorf("in its own process: %v\n%s", err, &output)
	}
	return true
}
