// Package partials tests partial/ and "larder get" end to end, on real mounts.
package partials
