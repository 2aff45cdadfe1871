package fetch

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
)

func TestAFolderShowsNothingOutsideItself(t *testing.T) {
	outside, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	root := filepath.Join(outside, "root")
	must(t, os.MkdirAll(root+"/sub", 0o700))
	for _, file := range []string{outside + "/secret", root + "/file"} {
		must(t, os.WriteFile(file, []byte(content), 0o600))
	}
	must(t, syscall.Mkfifo(root+"/fifo", 0o600))
	for link, target := range map[string]string{
		"relative": "sub/../file", "absolute": root + "/file", "to-sub": "sub",
		"out": "../secret", "up": "..", "self": ".", "loop": "loop", "dangling": "none", "far": outside + "/secret", "sub/back": "..",
	} {
		must(t, os.Symlink(target, filepath.Join(root, link)))
	}
	s := open(t, root, Options{})

	var names []string
	must(t, s.List(t.Context(), "", func(o Object) error {
		names = append(names, o.Name)
		return nil
	}))
	if slices.Sort(names); !slices.Equal(names, []string{"absolute", "file", "relative", "sub", "to-sub"}) {
		t.Errorf("the listing is %q", names)
	}
	for _, path := range []string{"out", "up/secret", "../secret", "far", "fifo", "loop", "sub/back", "file/x"} {
		if o, err := s.Probe(t.Context(), path); !errors.Is(err, ErrNotFound) {
			t.Errorf("%s is %+v, %v", path, o, err)
		}
	}
	o, err := s.Probe(t.Context(), "absolute")
	must(t, err)
	if got, err := read(t, s, "absolute", o, 9998, 5); got != "89" || err != nil {
		t.Errorf("the end of a linked file is %q, %v", got, err)
	}
}

func TestARewriteIsNoticedAndAMissingFolderIsNoAnswer(t *testing.T) {
	root := t.TempDir()
	write := func(text string) {
		must(t, os.WriteFile(root+"/f", []byte(text), 0o600))
		must(t, os.Chtimes(root+"/f", longAgo, longAgo))
	}
	write("old bytes")
	s := open(t, root, Options{})
	o, err := s.Probe(t.Context(), "f")
	must(t, err)
	body, err := s.Read(t.Context(), "f", o, 0, ToEnd)
	must(t, err)
	defer body.Close()
	write("new bytes")
	if n, err := body.Read(make([]byte, 3)); n != 0 || !errors.Is(err, ErrChanged) {
		t.Errorf("a read after the rewrite gives %d bytes, %v", n, err)
	}
	must(t, os.RemoveAll(root))
	if _, err := s.Probe(t.Context(), "f"); err == nil || errors.Is(err, ErrNotFound) {
		t.Errorf("without the folder the probe says: %v", err)
	}
}
