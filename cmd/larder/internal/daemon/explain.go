package daemon

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cmd/larder/internal/config"
	"github.com/larderfs/larder/cmd/larder/internal/secret"
	"github.com/larderfs/larder/remote"
)

// explain adds the next step to a failure to open the store.
func (job Job) explain(err error) error {
	if _, onRemote := errors.AsType[*tree.RemoteError](err); onRemote {
		return job.explainRemote(err)
	}
	next := "check the folder, or choose another --cache-dir"
	full, isFull := errors.AsType[*tree.FullError](err)
	switch {
	case isFull:
		next = largerLimit(full)
		if job.Settings.WhenFull != config.Evict && job.Settings.Remote == "" {
			next += ", or let it delete the least recently used files with --when-full evict"
		}
	case errors.Is(err, tree.ErrWrongSecret):
		next = job.otherSecret()
	case errors.Is(err, tree.ErrNewerFormat):
		next = "upgrade Larder. Nothing was changed"
	case errors.Is(err, tree.ErrLocked):
		next = "stop the program that has it open, or choose another --cache-dir"
	case errors.Is(err, tree.ErrForeignFolder):
		next = "choose an empty or new --cache-dir"
	case errors.Is(err, tree.ErrNoCache):
		next = "check --cache-dir, or mount once without --read-only to create one"
	case errors.Is(err, tree.ErrDamaged) && !job.Settings.Salvage && job.Settings.Remote != "":
		next = "nothing was changed. A new --cache-dir with this --remote rebuilds it, " +
			"and mounting this one with --salvage lets you copy out what was unsent"
	case errors.Is(err, tree.ErrDamaged) && !job.Settings.Salvage:
		next = "nothing was changed. If it has a remote, a new --cache-dir with --remote rebuilds it, and --salvage saves what was unsent. " +
			"If not, restore the folder from a backup, or mount with --salvage and copy out what is left"
	case errors.Is(err, tree.ErrDamaged):
		next = "nothing can be read without it. Restore the folder from a backup"
	case errors.Is(err, unix.ENOSPC):
		next = "free some room on that disk"
	}
	return fmt.Errorf("cannot open the cache %s: %w; %s", job.Settings.CacheDir, err, next)
}

func (job Job) explainRemote(err error) error {
	url := job.Settings.Remote
	next := remoteAdvice(err, url)
	if errors.Is(err, tree.ErrWrongSecret) {
		next = job.otherSecret()
	}
	if url == "" {
		url = "of the cache " + job.Settings.CacheDir
	}
	return withAdvice(fmt.Errorf("cannot use the remote %s: %s", url, strings.TrimPrefix(err.Error(), "remote: ")), next)
}

// hasAdvice says whether an error has its next step, which follows a semicolon.
func hasAdvice(err error) bool { return strings.Contains(err.Error(), "; ") }

func withAdvice(err error, next string) error {
	if next == "" {
		return err
	}
	return fmt.Errorf("%w; %s", err, next)
}

func (job Job) otherSecret() string {
	used := job.Secret.Source
	if len(bytes.TrimSpace(job.Secret.Bytes)) < len(job.Secret.Bytes) {
		used += ", in which blank space at the start or the end counts, but for one newline"
	}
	return "it was not made with " + used + ". Give its secret with --key-file, --ask-passphrase or " + secret.Variable
}

func largerLimit(full *tree.FullError) string {
	return fmt.Sprintf("mount with --max-size %dMiB or more", (full.Needed+1<<20-1)>>20)
}

// remoteAdvice is the next step after a [*tree.RemoteError], or "" if that names its own.
func remoteAdvice(err error, url string) string {
	switch isFolder := filepath.IsAbs(url); {
	case errors.Is(err, remote.ErrNoPlace) && isFolder:
		return "check the path and that its drive is mounted"
	case errors.Is(err, remote.ErrNoPlace):
		return "check the bucket's name, the endpoint and the region, or create the bucket first"
	case errors.Is(err, remote.ErrDenied) && (isFolder || !hasAdvice(err)): // S3's refusals all have their own
		return "check that you may read and write that folder"
	case errors.Is(err, tree.ErrRemoteForeign):
		return "choose an empty folder or prefix, or one that holds a Larder store"
	case errors.Is(err, tree.ErrRemoteEmpty):
		return "check the URL, and that its drive is mounted. A new store needs a new --cache-dir, and no --read-only"
	case errors.Is(err, tree.ErrOtherStore):
		return "give this cache its own remote, or mount that store with a new --cache-dir"
	case errors.Is(err, tree.ErrRolledBack):
		return "restore the remote's latest state, or mount with --read-only and copy your files out"
	case errors.Is(err, tree.ErrNoCreateOnly):
		return "use a store that has them, mount with --read-only, or add --single-writer if you guarantee that no other machine writes there"
	case errors.Is(err, tree.ErrSecretChanged):
		return "try again with the new secret"
	case errors.Is(err, tree.ErrNewerFormat):
		return "upgrade Larder. Nothing was changed"
	case errors.Is(err, tree.ErrDamaged):
		return "run \"larder fsck\" on a mount that still holds the data, or restore the remote from a backup"
	case isFolder:
		return "check its drive, then try again"
	case hasAdvice(err):
		return ""
	}
	return "check the URL, the network and the endpoint, then try again"
}

// advise adds the next step to the failure of a command on a live mount.
func (d *daemon) advise(err error) error {
	_, onRemote := errors.AsType[*tree.RemoteError](err)
	tooLarge, isTooLarge := errors.AsType[*tree.TooLargeError](err)
	full, isFull := errors.AsType[*tree.FullError](err)
	_, isUnknownHost := errors.AsType[*tree.UnknownHostError](err)
	next := "\"larder status\" and the log show more"
	switch {
	case err == nil:
		return nil
	case onRemote:
		next = remoteAdvice(err, d.job.Settings.Remote)
	case isTooLarge:
		next = "choose fewer files, unpin others, or " + largerLimit(&tooLarge.FullError)
	case isFull:
		next = "unpin something, wait for \"larder sync\", or " + largerLimit(full)
	case isUnknownHost:
		next = "check the name, which is the one in its conflict copies"
	case errors.Is(err, tree.ErrNoRemote):
		next = "delete what you do not need, or mount with --remote"
	case errors.Is(err, tree.ErrPinnedAbove):
		next = "unpin that folder, then pin what should stay"
	case errors.Is(err, tree.ErrClosed):
		next = "mount it again, and run this once more"
	case errors.Is(err, unix.EROFS) && d.job.Settings.ReadOnly:
		next = "mount it without --read-only"
	case errors.Is(err, unix.ENOSPC):
		next = "free some room, then try again"
	case errors.Is(err, tree.ErrDamaged):
		next = "\"larder fsck\" mends data. For a damaged index, mounting a new --cache-dir with --remote rebuilds it, and --salvage saves what was unsent"
	}
	return withAdvice(err, next)
}
