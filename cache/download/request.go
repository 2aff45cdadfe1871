package download

import (
	"bytes"
	"crypto/sha256"
	"encoding/gob"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cache/view"
	"github.com/larderfs/larder/internal/fetch"
	"github.com/larderfs/larder/internal/web"
)

const (
	maxPath = 4095
	// With the path and the server's validators, this still fits the note of an arrival.
	maxRequest = 48 << 10
)

// Request is a download to start.
type Request struct {
	// URL is http or https, and may hold USER:PASSWORD.
	URL string
	// Headers go only to the URL's own scheme, host and port.
	Headers map[string]string
	// SHA256 is in hex. If it is set, other content fails the download.
	SHA256 string
	// Path is relative to the tree's root. Missing folders are made once the file is whole.
	Path string
	// User owns the file.
	User User
}

// User owns a download, and must be allowed to write where it goes.
type User struct {
	// UID and GID are the effective ones.
	UID, GID uint32
	// Groups are the user's further groups.
	Groups []uint32
	// Umask is taken from the modes of the file and of new folders.
	Umask uint32
}

// CheckSource checks all but the path and the user. It sends nothing, and never quotes a secret.
func (r Request) CheckSource() error {
	size := len(r.URL)
	for name, value := range r.Headers {
		size += len(name) + len(value) + len(": \r\n")
	}
	if size > maxRequest {
		return fmt.Errorf("the URL and the headers are over %d KiB together; shorten them", maxRequest>>10)
	}
	if _, err := web.ParseURL(r.URL); err != nil {
		return err
	}
	if sum, err := hex.DecodeString(r.SHA256); r.SHA256 != "" && (err != nil || len(sum) != sha256.Size) {
		return errors.New("the SHA-256 is not 64 hexadecimal digits; give it as sha256sum prints it, without the file's name")
	}
	return web.CheckHeaders(r.Headers)
}

func (r Request) check() error {
	parts := strings.Split(r.Path, "/")
	switch {
	case len(r.Path) > maxPath || slices.ContainsFunc(parts, func(part string) bool { return len(part) > tree.MaxName }):
		return fmt.Errorf("the path is too long: a name takes %d bytes, and a path %d", tree.MaxName, maxPath)
	case slices.ContainsFunc(parts, func(part string) bool { return !view.IsName(part) }):
		return errors.New("the path is not a plain relative one, such as a/b.iso")
	case parts[0] == tree.PartialName:
		return errors.New("a download passes through partial/ by itself; name the place where it should end up")
	case tree.Reserved(parts[0]):
		return fmt.Errorf("%s is Larder's own; name a place among your files", parts[0])
	}
	return r.CheckSource()
}

// FileName is the last part of a URL's path, unescaped. It is always one name, and never the server's choice.
func FileName(url string) (string, error) {
	u, err := web.ParseURL(url)
	if err != nil {
		return "", err
	}
	name := fetch.SafeName(u.Path)
	if name == "" {
		return "", errors.New("the URL does not end in a file's name; add one to the path")
	}
	return name, nil
}

// note is all that resuming needs. What has arrived is told by the file itself, so the two cannot disagree.
type note struct {
	Request Request
	Object  fetch.Object
}

func (n note) encode() ([]byte, error) {
	var encoded bytes.Buffer
	err := gob.NewEncoder(&encoded).Encode(n)
	return encoded.Bytes(), err
}

func decodeNote(encoded []byte) (n note, err error) {
	if err := gob.NewDecoder(bytes.NewReader(encoded)).Decode(&n); err != nil {
		return n, errors.New("its record cannot be read; remove it, and get it again")
	}
	return n, n.Request.check()
}
