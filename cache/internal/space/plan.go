package space

const (
	kib = 1 << 10
	mib = 1 << 20

	// MinLimit is the smallest limit that leaves a useful part for data.
	MinLimit = 8 * mib

	// The largest chunk once sealed, rounded up.
	sealedChunk = mib + 2*kib
)

// Plan divides a limit.
type Plan struct {
	Limit int64
	// Pack is the size that no new pack passes.
	Pack int64
	// Scratch is for the pages that one index transaction copies.
	Scratch int64
	// Journal is paid in advance, so that small changes need no further room.
	Journal int64
	// Ballast is the size of the file that is given up when the disk is full.
	Ballast int64
	// Log is left to the owner of the store, for its own files in the folder.
	Log int64
	// slack covers folders, small fixed files and the host's bookkeeping.
	slack int64
}

// NewPlan scales each part with the limit.
func NewPlan(limit int64) Plan {
	share := func(divisor, least, most int64) int64 { return min(max(limit/divisor, least), most) }
	return Plan{
		Limit:   limit,
		Pack:    share(32, sealedChunk, 8*sealedChunk),
		Scratch: share(64, 256*kib, 8*mib) + limit/4096,
		Journal: share(128, 64*kib, 4*mib),
		Ballast: share(64, 128*kib, mib),
		Log:     share(256, 64*kib, 2*mib),
		slack:   share(64, 128*kib, 8*mib) + limit/4096,
	}
}

func (p Plan) fixed() int64 { return p.Ballast + p.Log + p.slack }

// Margin is what a priority must leave free.
func (p Plan) Margin(priority Priority) int64 {
	const records = 192 * kib
	switch priority {
	case Growth: // also room to rewrite one slot
		return p.Margin(Promised) + sealedChunk + records
	case Promised: // room to copy one pack, and for the records of a deletion
		return p.Pack + records
	default:
		return 0
	}
}

// Capacity is what is left for packs and the index when all else is paid.
func (p Plan) Capacity() int64 {
	return p.Limit - p.fixed() - p.Scratch - p.Journal - p.Margin(Growth)
}

// LimitFor is the smallest limit, in whole MiB, with this capacity.
func LimitFor(capacity int64) int64 {
	limit := int64(MinLimit)
	for {
		short := capacity - NewPlan(limit).Capacity()
		if short <= 0 {
			return limit
		}
		limit += (short + mib - 1) / mib * mib
	}
}
