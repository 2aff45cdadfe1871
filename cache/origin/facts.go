package origin

import (
	"encoding/json"
	"path"
	"strconv"
	"time"

	"github.com/larderfs/larder/internal/fetch"
)

// stamp says when, and with which credentials, the source gave an answer.
type stamp struct {
	Fetched time.Time `json:"fetched"`
	Access  string    `json:"access"`
	// checked is when it last gave the same answer. That is kept in memory alone, so that it costs no write.
	checked time.Time
}

func (s *Source) newStamp() stamp {
	now := time.Now()
	return stamp{Fetched: now, Access: s.access, checked: now}
}

func (st stamp) confirmationKey(path string) string {
	return path + "\x00" + strconv.FormatInt(st.Fetched.UnixNano(), 36)
}

// accept completes a stamp that was read back. What other credentials were told may be someone else's.
func (s *Source) accept(path string, st *stamp) bool {
	if checked, found := s.confirmed.get(st.confirmationKey(path)); found {
		st.checked = checked
	} else if !st.Fetched.After(time.Now()) { // else the clock was set back
		st.checked = st.Fetched
	}
	return st.Access == s.access
}

func (s *Source) confirm(path string, old stamp, checked time.Time) {
	s.confirmed.put(old.confirmationKey(path), checked, 0)
}

func (st stamp) within(ttl time.Duration) bool { return time.Since(st.checked) < ttl }

// fact is what the source said of a path.
type fact struct {
	fetch.Object
	stamp
	Absent bool `json:"absent,omitempty"`
	// Presumed is for a folder that the source would not confirm, and Denied says that it refused to tell.
	Presumed bool `json:"presumed,omitempty"`
	Denied   bool `json:"denied,omitempty"`
	// Tried says that a read has met this version. Until then its first open makes sure of it.
	// Of a presumed folder it says that something was found in it.
	Tried bool `json:"tried,omitempty"`

	// grace is how long a lookup, but not an open, trusts it even if the TTL is shorter.
	grace time.Duration
	// stale says that the source should have been asked, and could not be.
	stale bool
}

func (f fact) isFile() bool { return !f.Absent && !f.Folder }

func (f fact) isDoubtful() bool { return f.Presumed && !f.Tried }

// agrees says that nothing is known to have changed.
func (f fact) agrees(other fact) bool {
	switch {
	case !f.isFile() || !other.isFile():
		return f.Absent == other.Absent && f.Folder == other.Folder && f.Presumed == other.Presumed && f.Denied == other.Denied
	case f.Version == "" && other.Version == "":
		return f.Size == other.Size
	}
	return f.Same(other.Object)
}

func parentOf(name string) string {
	if parent := path.Dir(name); parent != "." {
		return parent
	}
	return ""
}

func encodeNote[T fact | listingNote | copyNote](note T) []byte {
	encoded, _ := json.Marshal(note) // it fails only for a year past 9999, and an empty note is a miss
	return encoded
}

func decodeNote[T fact | listingNote | copyNote](encoded []byte) (note T, readable bool) {
	readable = json.Unmarshal(encoded, &note) == nil
	return note, readable
}

func (s *Source) storedFact(path string) (f fact, found bool) {
	stored, found := s.facts.open(path)
	if !found {
		return f, false
	}
	defer stored.Close()
	return decodeNote[fact](stored.note)
}

// recall returns the newer of a path's own fact and its line in its folder's listing.
func (s *Source) recall(path string) (_ fact, known bool) {
	own, hasOwn := s.storedFact(path)
	hasOwn = hasOwn && s.accept(path, &own.stamp)
	listed, isListed := s.listedFact(path)
	switch {
	case !isListed || hasOwn && !own.checked.Before(listed.checked):
		return own, hasOwn
	case !hasOwn:
		return listed, true
	case own.agrees(listed):
		own.checked, own.grace = listed.checked, listed.grace
		return own, true
	}
	return s.learn(path, listed), true
}

// learn keeps a fact, unless a newer one is kept, and returns the one that holds.
func (s *Source) learn(path string, f fact) fact {
	f, old, changed := s.record(path, f)
	if changed && old.isFile() {
		s.retire(path, old, f)
	}
	if changed && f.isFile() && s.pins.covers(path) {
		s.tendLater(path)
	}
	if !f.Absent && !f.isDoubtful() && !s.isFolder() {
		s.vouchFor(parentOf(path))
	}
	return f
}

// vouchFor ends the doubt about a folder in which something was found.
func (s *Source) vouchFor(folder string) {
	if f, found := s.storedFact(folder); found && f.isDoubtful() && s.accept(folder, &f.stamp) {
		f.Tried = true
		s.learn(folder, f)
	}
}

func (s *Source) record(path string, f fact) (holds, old fact, changed bool) {
	s.learning.Lock()
	defer s.learning.Unlock()
	old, found := s.storedFact(path)
	if found && s.accept(path, &old.stamp) {
		if old.checked.After(f.checked) && !old.agrees(f) {
			return old, old, false
		}
		if old.agrees(f) && (!f.Tried || old.Tried && old.Ranges == f.Ranges) {
			s.confirm(path, old.stamp, f.checked)
			old.checked = f.checked
			return old, old, false
		}
	}
	if !found && f.Absent {
		s.facts.hold(path, encodeNote(f), nil) // a search for many missing names should evict nothing
	} else {
		s.storeFact(path, f)
	}
	return f, old, found && !old.agrees(f)
}

func (s *Source) storeFact(path string, f fact) {
	f.Name, f.Fetched = "", f.checked
	if s.facts.put(path, encodeNote(f), nil) != nil || !s.pins.touches(path) {
		return
	}
	if f.Absent {
		_ = setPinned(s.facts.shelf, path, false) // it has taken over the file's pin, which unpin releases too
	} else {
		_ = s.pins.settleName(s.facts.shelf, path) // Warm pins it again, and tells of a failure
	}
}
