// Package services tests Larder as a system runs it: from fstab, under a service manager, and watched through its metrics.
package services
