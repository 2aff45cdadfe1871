// Package bench measures Larder beside its peers, and as its data grows.
package bench
