// Package secret finds a store's secret: in a key file, in the environment, or by asking.
package secret

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/term"

	"github.com/larderfs/larder/cmd/larder/internal/config"
	"github.com/larderfs/larder/internal/textfile"
)

// The environment variables that may hold the secret, and the one that is to replace it.
const (
	Variable    = "LARDER_PASSPHRASE"
	NewVariable = "LARDER_NEW_PASSPHRASE"
)

const maxSize = 1 << 20

// Secret is a secret and where it came from.
type Secret struct {
	Bytes []byte
	// Source is a key file's path, or words.
	Source string
	// Generated says that its key file was just made.
	Generated bool
}

// DefaultFile returns the default key file if the settings lead to it, else "".
func DefaultFile(s *config.Settings) (string, error) {
	if _, set := os.LookupEnv(Variable); set || s.KeyFile != "" || s.AskPassphrase {
		return "", nil
	}
	return config.DefaultKeyFile()
}

// Find returns the secret that the settings lead to. It generates the default key only for a new store.
func Find(s *config.Settings, newStore bool) (Secret, error) {
	path, err := DefaultFile(s)
	switch {
	case err != nil:
		return Secret{}, err
	case path != "":
		return fromDefaultFile(path, newStore)
	case s.AskPassphrase:
		return ask("Passphrase: ", newStore)
	case s.KeyFile != "":
		found, err := fromFile(s.KeyFile)
		if errors.Is(err, fs.ErrNotExist) && newStore {
			err = fmt.Errorf("%w, or make a key with: (umask 077; head -c 32 /dev/urandom | base64 > FILE)", err)
		}
		return found, err
	}
	return fromVariable(Variable, "to use the default key")
}

// FindNew returns the secret that is to replace a store's: from a key file if one is named, else from [NewVariable], else by asking.
func FindNew(keyFile string) (Secret, error) {
	if keyFile != "" {
		return fromFile(keyFile)
	}
	if _, set := os.LookupEnv(NewVariable); set {
		return fromVariable(NewVariable, "to be asked")
	}
	return ask("New passphrase: ", true)
}

func fromVariable(name, ifUnset string) (Secret, error) {
	if os.Getenv(name) == "" {
		return Secret{}, fmt.Errorf("%s is set but empty; give it a passphrase, or unset it %s", name, ifUnset)
	}
	return Secret{Bytes: []byte(os.Getenv(name)), Source: "the passphrase in " + name}, nil
}

func fromFile(path string) (Secret, error) {
	data, err := textfile.Read(path, maxSize)
	if err != nil {
		return Secret{}, fmt.Errorf("cannot read the key file %s: %w", path, config.AdviseOnPath(err))
	}
	if data = trimNewline(textfile.Unmark(data)); len(data) == 0 {
		return Secret{}, fmt.Errorf("the key file %s is empty; put the secret in it", path)
	}
	return Secret{Bytes: data, Source: path}, nil
}

func trimNewline(data []byte) []byte {
	if line, ok := bytes.CutSuffix(data, []byte("\n")); ok {
		return bytes.TrimSuffix(line, []byte("\r"))
	}
	return data
}

func fromDefaultFile(path string, newStore bool) (Secret, error) {
	found, err := fromFile(path)
	if !errors.Is(err, fs.ErrNotExist) {
		return found, err
	}
	if !newStore {
		return found, fmt.Errorf("this store needs its key, and %s is missing; restore that file, "+
			"or give the secret with --key-file, --ask-passphrase or %s", path, Variable)
	}
	err = generate(path)
	generated := err == nil
	if err != nil && !errors.Is(err, fs.ErrExist) { // else another mount was first
		return found, fmt.Errorf("cannot create the key file %s: %w; choose a place with --key-file", path, err)
	}
	found, err = fromFile(path)
	found.Generated = generated
	return found, err
}

// generate makes a key file that is whole and durable before it has its name, and replaces none.
func generate(path string) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	file, err := os.CreateTemp(dir, ".key-*")
	if err != nil {
		return err
	}
	_, err = file.WriteString(rand.Text() + rand.Text() + "\n")
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = os.Link(file.Name(), path)
	}
	if err = errors.Join(err, os.Remove(file.Name())); err != nil {
		return err
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) { // MkdirAll may have made any of them
		folder, err := os.Open(dir)
		if err != nil {
			return nil //nolint:nilerr // one that cannot be read was not made here
		}
		if err := errors.Join(folder.Sync(), folder.Close()); err != nil && dir == filepath.Dir(path) {
			return err
		}
	}
	return nil
}

func ask(question string, twice bool) (Secret, error) {
	typed, err := prompt(question)
	if err == nil && twice && term.IsTerminal(int(os.Stdin.Fd())) {
		var again []byte
		if again, err = prompt("The same again: "); err == nil && !bytes.Equal(typed, again) {
			err = errors.New("the two passphrases differ; try again")
		}
	}
	if err == nil && len(typed) == 0 {
		err = errors.New("the passphrase is empty; type one, or pipe it to standard input")
	}
	return Secret{Bytes: typed, Source: "the passphrase that you gave"}, err
}

func prompt(question string) ([]byte, error) {
	input := int(os.Stdin.Fd())
	if !term.IsTerminal(input) {
		return readLine(bufio.NewReader(io.LimitReader(os.Stdin, maxSize)))
	}
	fmt.Fprint(os.Stderr, question)
	defer fmt.Fprintln(os.Stderr)
	return term.ReadPassword(input)
}

// readLine takes a line as [fromFile] takes a file, so that one secret opens a store both ways.
func readLine(input *bufio.Reader) ([]byte, error) {
	line, err := input.ReadBytes('\n')
	if err == nil && (bytes.HasPrefix(line, []byte("\xff\xfe")) || bytes.HasPrefix(line, []byte("\xfe\xff"))) {
		var rest []byte // in UTF-16, that byte may be half of any character
		rest, err = io.ReadAll(input)
		line = append(line, rest...)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	line = textfile.Unmark(line)
	if end := bytes.IndexByte(line, '\n'); end >= 0 {
		line = line[:end+1]
	}
	return trimNewline(line), err
}
