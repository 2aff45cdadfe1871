package mirror

import (
	"math/bits"
	"slices"
)

const (
	// longestReply parts the items of a source that sends them all for one request.
	longestReply = 1000
	// recentMarks are all counted. Of those before, one is for each doubling of age.
	recentMarks = 16
)

// trail is the greatest time that a scan had received, at the end of each reply.
//
// An item may change just behind a scan, and another ahead of it a moment later. The scan then ends past the new
// time of the first, so no later sync asks for it. But it has risen across the mark of its reply, and a count there shows that.
type trail struct {
	source   Source
	requests int64
	items    int
	marks    []*Time
}

// step comes before each item.
func (t *trail) step(greatest *Time) {
	requests := t.source.Requests()
	ended := t.items > 0 && (requests != t.requests || t.items%longestReply == 0)
	if ended && greatest != nil && (t.marks == nil || t.marks[len(t.marks)-1] != greatest) {
		t.marks = append(t.marks, greatest)
	}
	t.requests, t.items = requests, t.items+1
}

// before returns the marks to count at, given the time that the scan ended with.
func (t *trail) before(end *Time) (marks []Time) {
	for i, mark := range slices.Backward(t.marks) {
		age := uint(len(t.marks) - i)
		if mark != end && (age <= recentMarks || bits.OnesCount(age) == 1) {
			marks = append(marks, *mark)
		}
	}
	return marks
}
