package index

// mapAhead does nothing: macOS cannot fill a mapping in one call, which only costs time.
func (*Index) mapAhead() {}
