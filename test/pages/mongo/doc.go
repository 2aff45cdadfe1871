// Package mongo tests pages/ on a MongoDB collection. It stands apart because its server is built without the race detector.
package mongo
