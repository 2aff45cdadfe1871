// Package origins holds the end-to-end tests and benchmarks of origins/.
package origins
