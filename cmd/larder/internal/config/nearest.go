package config

import (
	"strings"

	"github.com/spf13/pflag"
)

// NearestFlag returns the setting whose name is most like this one.
func NearestFlag(name string, flags *pflag.FlagSet) string {
	var names []string
	flags.VisitAll(func(flag *pflag.Flag) {
		if isSetting(flag) {
			names = append(names, flag.Name)
		}
	})
	return nearest(name, names)
}

// Resembles says whether name could be a slip for other, or a part of it.
func Resembles(name, other string) bool {
	return other != "" && (isPartOf(name, other) || editDistance(name, other) <= len(other)/2)
}

func isPartOf(name, other string) bool { return len(name) > 2 && strings.Contains(other, name) }

func nearest(name string, names []string) (found string) {
	name = name[:min(len(name), 64)]
	best := -1
	for _, other := range names {
		distance := editDistance(name, other)
		if isPartOf(name, other) {
			distance = 1
		}
		if best < 0 || distance < best {
			found, best = other, distance
		}
	}
	return found
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
