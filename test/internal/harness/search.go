package harness

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"io/fs"
	"path/filepath"
	"testing"
)

// Contents reads all below a folder, by relative path. Only regular files have content.
func Contents(t testing.TB, dir string) map[string][]byte {
	t.Helper()
	found := map[string][]byte{}
	Check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == dir {
			return err
		}
		var content []byte
		if entry.Type().IsRegular() {
			content = Read(t, path)
		}
		found[path[len(dir)+1:]] = content
		return nil
	}))
	return found
}

// WantHidden fails the test if a name or content holds one of these texts of at
// least 9 bytes: as it is, in hex or in base64. It returns the bytes searched.
func WantHidden(t testing.TB, where string, contents map[string][]byte, texts ...string) (searched int) {
	t.Helper()
	for name, content := range contents {
		stored := append([]byte(name), content...)
		searched += len(stored)
		for _, text := range texts {
			for _, form := range []string{text, hex.EncodeToString([]byte(text)), base64.StdEncoding.EncodeToString([]byte(text[:9]))} {
				if bytes.Contains(stored, []byte(form)) {
					t.Errorf("%s, %s holds %q", where, name, form)
				}
			}
		}
	}
	return searched
}
