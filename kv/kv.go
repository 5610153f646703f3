// Package kv stores expiring values in named buckets. A gate keeps its waiting
// requests there, and an approval page keeps its inbox.
//
// Use [NewMemory] for one process. Replicas share redisstore.NewKV or
// pgstore.NewKV.
package kv

import (
	"context"
	"time"
)

// A Store holds values until they expire. Buckets, keys and values are any bytes.
// Keep a bucket's name and a key under 1 KiB each. A Store is safe for concurrent use.
type Store interface {
	// Get returns a value, or nil if there is none or it has expired.
	Get(ctx context.Context, bucket, key string) ([]byte, error)

	// CompareAndSwap stores value until expires, if the current value is old.
	// A nil old means "if there is none", and a nil value deletes. So does an
	// expiry that has passed. After an error, the swap may have happened.
	CompareAndSwap(ctx context.Context, bucket, key string, old, value []byte, expires time.Time) (swapped bool, err error)

	// List returns, for each bucket in the order given, up to limit entries
	// whose keys follow after in byte order. It leaves out expired entries,
	// and takes one round trip.
	List(ctx context.Context, buckets []string, after string, limit int) ([]Entry, error)
}

// An Entry is a value and the place where it is stored.
type Entry struct {
	Bucket, Key string
	Value       []byte
}
