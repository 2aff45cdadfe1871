// Package queries tests queries/ and "larder query" on real mounts, with a real server and with exports.
package queries
