package origin

import (
	"errors"

	"github.com/larderfs/larder/internal/fetch"
)

// driveKey is for a note among the listings: which folder was at the source's path when that last held anything.
const driveKey = "\x00drive"

var (
	errNoDrive  = errors.New("the source's folder is empty, and not the one that was there; mount its drive")
	errNotEmpty = errors.New("the folder is not empty")
)

// checkDrive keeps the mount point of a missing drive from passing for a source whose files are all deleted.
func (s *Source) checkDrive() error {
	if !s.isFolder() {
		return nil
	}
	top, err := s.fetcher.Stat(s.ctx, "")
	if err != nil {
		return err
	}
	if !top.Folder {
		return errors.New("the source is a file; give the folder that holds it")
	}
	last, known := s.lists.open(driveKey)
	if known {
		defer last.Close()
		if string(last.note) == top.Version {
			return nil
		}
	}
	switch err := s.fetcher.List(s.ctx, "", func(fetch.Object) error { return errNotEmpty }); {
	case err == nil && known:
		return errNoDrive
	case err == nil, errors.Is(err, fetch.ErrDenied): // its files may open all the same
		return nil
	case !errors.Is(err, errNotEmpty):
		return err
	}
	if s.lists.put(driveKey, []byte(top.Version), nil) == nil && s.pins.touches("") {
		_ = s.pins.settleName(s.lists.shelf, driveKey) // the next pin does it again
	}
	return nil
}
