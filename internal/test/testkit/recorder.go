package testkit

import "sync"

// A Recorder keeps what concurrent handlers and callbacks saw.
type Recorder[T any] struct {
	mu    sync.Mutex
	items []T
}

func (r *Recorder[T]) Add(item T) (count int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.items = append(r.items, item)
	return len(r.items)
}

func (r *Recorder[T]) All() []T {
	r.mu.Lock()
	defer r.mu.Unlock()
	return append([]T(nil), r.items...)
}

func (r *Recorder[T]) Count() int { return len(r.All()) }
