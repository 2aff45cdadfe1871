package download

import (
	"strings"
	"syscall"
	"testing"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/internal/onefile"
)

const (
	folderType = syscall.S_IFDIR
	fileType   = syscall.S_IFREG
)

func TestBadRequestsSendNothing(t *testing.T) {
	f, server := newFixture(t, tree.Options{}), onefile.Start(t, onefile.File{Content: []byte("new")})
	f.make("file", tree.Spec{Mode: fileType})
	f.make("folder", tree.Spec{Mode: folderType})
	f.make("link", tree.Spec{Mode: syscall.S_IFLNK, Target: "folder"})
	f.make("partial/taken", tree.Spec{Mode: fileType})
	for path, want := range map[string]string{
		"": "plain relative", "/a": "plain relative", "a/../../b": "plain relative", "a\x00": "plain relative",
		strings.Repeat("n", 256): "too long", "partial/a": "by itself", "origins/a": "Larder's own", ".larder": "Larder's own",
		"file/a": "file is not a folder", "link/a": "link is not a folder", "folder": "is a folder",
		"taken": "partial/taken is in the way", "taken/a": "partial/taken is not a folder",
	} {
		wantText(t, f.get(Request{URL: server.URL, Path: path}), want)
	}
	wantText(t, f.get(Request{URL: "/etc/hostname", Path: "a"}), "http://")
	wantText(t, f.get(Request{URL: server.URL, Path: "a", SHA256: "abcd"}), "64 hexadecimal")
	wantText(t, f.get(Request{URL: server.URL, Path: "a", Headers: map[string]string{"A": "b\r\nC: d"}}), "line break")
	wantText(t, f.get(Request{URL: server.URL + "/" + strings.Repeat("x", maxRequest), Path: "a"}), "48 KiB")
	if server.Sent.Load() > 0 {
		t.Error("the server was asked")
	}
}

func TestAUserWritesOnlyWhereTheyMay(t *testing.T) {
	f, server := newFixture(t, tree.Options{}), onefile.Start(t, onefile.File{Content: []byte("new")})
	user := User{UID: 1001, GID: 1001, Groups: []uint32{77}, Umask: 0o027}
	_, err := f.tree.SetAttr(tree.Partial, tree.Change{UID: &user.UID})
	must(t, err)
	for name, mode := range map[string]uint32{"closed": 0o700, "read-only": 0o755, "group": 0o2770, "sticky": 0o1777} {
		f.make(name, tree.Spec{Mode: folderType | mode, UID: 1002, GID: 77})
	}
	f.make("closed/open", tree.Spec{Mode: folderType | 0o777, UID: 1002})
	f.make("sticky/theirs", tree.Spec{Mode: fileType | 0o666, UID: 1002})
	f.make("sticky/mine", tree.Spec{Mode: fileType | 0o4600, UID: user.UID})
	get := func(path string) error { return f.get(Request{URL: server.URL, Path: path, User: user}) }
	for _, path := range []string{"closed/open/f", "read-only/f", "read-only/new/f", "sticky/theirs"} {
		wantText(t, get(path), "permission denied")
	}
	must(t, get("group/new/f"), get("sticky/mine"))
	for name, want := range map[string][3]uint32{
		"group/new": {folderType | 0o2750, 1001, 77}, "group/new/f": {fileType | 0o640, 1001, 77}, "sticky/mine": {fileType | 0o600, 1001, 1001},
	} {
		if a := f.attr(name); [3]uint32{a.Mode, a.UID, a.GID} != want {
			t.Errorf("%s has mode, owner and group %o, want %o", name, [3]uint32{a.Mode, a.UID, a.GID}, want)
		}
	}
	f.wantNoTrace()
}

func TestWhatGoesToAPrivateFolderIsPrivateOnTheWay(t *testing.T) {
	f, file := newFixture(t, tree.Options{}), onefile.File{Content: noise(1, 100)}
	f.make("private", tree.Spec{Mode: folderType | 0o700})
	f.start(Request{URL: onefile.Start(t, heldFrom(file, 50)).URL, Path: "private/f"})
	if folder, file := f.attr("partial/private").Mode, f.attr("partial/private/f").Mode; (folder|file)&0o077 != 0 {
		t.Errorf("the modes are %o and %o", folder, file)
	}
}

func TestAWholeFileThatCannotTakeItsPlaceIsKept(t *testing.T) {
	f, file := newFixture(t, tree.Options{}), onefile.File{Content: noise(1, 100)}
	server := onefile.Start(t, heldFrom(file, 50))
	d := f.start(Request{URL: server.URL, Path: "f"})
	wantText(t, f.get(Request{URL: server.URL + "/other", Path: "f"}), "another download")
	f.make("f", tree.Spec{Mode: folderType})
	server.Set(file)
	wantText(t, d.Wait(f.context()), "stays as partial/f")
	must(t, f.tree.Rename(tree.Partial, "f", tree.Root, "g", tree.NoReplace))
	f.want("g", file.Content)
}

func TestFileName(t *testing.T) {
	for path, want := range map[string]string{
		"/a/b%20c.iso?name=x#y": "b c.iso", "/..%2F..%2Fx": "x", "/a%1b[2J%00": "a_[2J_", "": "", "/a/": "", "/a/%2e%2e": "",
	} {
		if got, err := FileName("http://example.com" + path); got != want || (err == nil) != (want != "") {
			t.Errorf("%s gives %q, with error %v; want %q", path, got, err, want)
		}
	}
}
