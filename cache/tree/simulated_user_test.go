package tree

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"syscall"
	"time"
)

// pick returns a path that exists and has a type, or with 0 any. It is "missing" if there is none.
func (s *simulation) pick(m *machine, kind uint32) (string, Attr) {
	names, attrs := []string{}, []Attr{}
	must(s.t, m.walk(Root, "", func(name string, a Attr) error {
		if a.Ino >= FirstIno && (kind == 0 || a.Mode&syscall.S_IFMT == kind) {
			names, attrs = append(names, name), append(attrs, a)
		}
		return nil
	}))
	if len(names) == 0 {
		return "missing", Attr{}
	}
	i := s.IntN(len(names))
	return names[i], attrs[i]
}

// place returns a path that may be taken.
func (s *simulation) place(m *machine) string {
	folder := "."
	if draw := s.IntN(16); draw == 0 {
		folder = PartialName
	} else if draw < 9 {
		folder, _ = s.pick(m, syscall.S_IFDIR)
	}
	return path.Join(folder, []string{"a", "b", "c.txt", "d", "e"}[s.IntN(5)])
}

func (s *simulation) versionOf(a Attr) *version {
	if n := a.Mtime.Unix(); a.Mode&syscall.S_IFMT == syscall.S_IFREG && n >= 0 && n < int64(len(s.versions)) {
		return &s.versions[n]
	}
	return nil
}

// replace notes that a machine has done away with what it saw in a file.
func (s *simulation) replace(m *machine, a Attr) {
	if v := s.versionOf(a); v != nil {
		s.replaced[v.digest] = true
	}
	for _, u := range []*unfinished{s.open[m], s.reading[m]} {
		if u != nil && u.shared.ino == a.Ino {
			u.spoilt = true
		}
	}
}

func (s *simulation) unlink(m *machine, a Attr) {
	if a.Links == 1 {
		s.replace(m, a)
	}
}

func (s *simulation) content() sparse {
	if len(s.versions) > 0 && s.IntN(6) == 0 {
		return s.versions[s.IntN(len(s.versions))].content
	}
	content := sparse{}
	for slot := range []int64{1, 1, 1, 3, smallFileSlots + 4, 2 * stepSlots}[s.IntN(6)] {
		if slot == 0 || s.IntN(8) > 0 {
			content[slot] = noise(s.Uint64(), 8+s.IntN(sparseBytes/2))
		}
	}
	return content
}

func (s *simulation) close(m *machine, f *File, content, written sparse) error {
	d, _ := digest(content, content.size())
	s.tell(m, "  closes version", len(s.versions), d)
	s.versions = append(s.versions, version{content, d, written})
	_, err := m.SetAttr(f.shared.ino, Change{Mtime: new(time.Unix(int64(len(s.versions)-1), 0))})
	must(s.t, errors.Join(err, f.Close()))
	return nil
}

// rewrite opens a file as O_CREAT and O_TRUNC do.
func (s *simulation) rewrite(m *machine, name string) (*File, error) {
	before, err := m.lookupPath(name)
	if err != nil {
		return m.create(name)
	}
	f, err := m.OpenWriter(before.Ino)
	if err == nil {
		s.replace(m, before)
		must(s.t, second(m.SetAttr(before.Ino, Change{Size: new(int64(0)), Through: f})))
	}
	return f, err
}

func (s *simulation) write(m *machine) error {
	if u := s.open[m]; u != nil && s.IntN(3) == 0 {
		delete(s.open, m)
		if s.tell(m, "finishes its open file", u.spoilt); u.spoilt {
			return u.Close()
		}
		must(s.t, u.rest.writeTo(u.File))
		if u.sent {
			return s.close(m, u.File, u.whole, u.rest)
		}
		return s.close(m, u.File, u.whole, u.whole)
	}
	name, content, draw := s.place(m), s.content(), s.IntN(10)
	if draw < 4 {
		return s.edit(m)
	} else if s.IntN(2) == 0 {
		name, _ = s.pick(m, syscall.S_IFREG)
	}
	target := name
	if draw < 6 {
		name = fmt.Sprint("tmp", len(s.versions))
	}
	s.tell(m, "writes", name)
	f, err := s.rewrite(m, name)
	if err != nil {
		return err
	}
	if draw == 9 && s.open[m] == nil {
		u := &unfinished{File: f, whole: maps.Clone(content), rest: sparse{content.size()/slotSize + 1: noise(s.Uint64(), 100)}}
		maps.Copy(u.whole, u.rest)
		s.open[m] = u
		s.tell(m, "  and keeps it open")
		must(s.t, errors.Join(content.writeTo(f), m.flushAll()))
		return nil
	}
	must(s.t, errors.Join(content.writeTo(f), s.close(m, f, content, content)))
	if name == target {
		return nil
	}
	return s.rename(m, name, target)
}

// edit overwrites or appends a little, without reading the rest.
func (s *simulation) edit(m *machine) error {
	name, before := s.pick(m, syscall.S_IFREG)
	base := s.versionOf(before)
	if base == nil {
		return nil
	}
	f, err := m.OpenWriter(before.Ino)
	if err != nil {
		return err
	}
	slot := base.content.size()/slotSize + 1
	if s.IntN(2) == 0 {
		slot = s.Int64N(slot)
	}
	s.tell(m, "edits", name, "version", before.Mtime.Unix(), "at slot", slot)
	written, content := sparse{slot: noise(s.Uint64(), max(len(base.content[slot]), 50))}, maps.Clone(base.content)
	maps.Copy(content, written)
	s.replace(m, before)
	must(s.t, written.writeTo(f))
	return s.close(m, f, content, written)
}

func (s *simulation) rename(m *machine, from, to string) error {
	s.tell(m, "renames", from, "to", to)
	moved, _ := m.lookupPath(from)
	old, _ := m.lookupPath(to)
	err := m.rename(from, to)
	if err == nil && old.Ino != moved.Ino {
		s.unlink(m, old)
	}
	return err
}

func (s *simulation) remove(m *machine, name string, a Attr) error {
	if a.Mode&syscall.S_IFMT != syscall.S_IFDIR {
		a, _ = m.lookupPath(name)
		s.unlink(m, a)
		return m.at(name, m.Unlink)
	}
	entries, err := m.entries(a.Ino)
	for _, e := range entries {
		err = errors.Join(err, s.remove(m, name+"/"+e.Name, e.Attr))
	}
	return errors.Join(err, m.at(name, m.Rmdir))
}

func (s *simulation) rearrange(m *machine) error {
	name, a := s.pick(m, []uint32{0, 0, syscall.S_IFDIR}[s.IntN(3)])
	to := s.place(m)
	switch s.IntN(14) {
	case 0, 1, 2:
		s.tell(m, "makes the folder", to)
		return m.mkdir(to)
	case 3, 4:
		s.tell(m, "removes", name)
		return s.remove(m, name, a)
	case 5:
		s.tell(m, "links", name, "to", to)
		return m.at(to, func(folder Ino, last string) error { return second(m.Link(m.ctx, a.Ino, folder, last, false)) })
	case 6:
		s.tell(m, "makes the symbolic link", to)
		return m.at(to, func(folder Ino, last string) error {
			return second(m.Make(m.ctx, folder, last, Spec{Mode: syscall.S_IFLNK, Target: fmt.Sprint(s.IntN(2))}))
		})
	case 7:
		s.tell(m, "changes the mode or owner of", name)
		return second(m.SetAttr(a.Ino, []Change{{Mode: new(s.Uint32N(0o777))}, {UID: new(s.Uint32N(9))}}[s.IntN(2)]))
	case 8:
		s.tell(m, "changes an attribute of", name)
		if xattr := fmt.Sprint("user.", s.IntN(2)); m.RemoveXattr(a.Ino, xattr) != nil {
			return m.SetXattr(m.ctx, a.Ino, xattr, fmt.Append(nil, s.step), XattrAny)
		}
		return nil
	}
	return s.rename(m, name, to)
}
