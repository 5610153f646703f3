// Package wake tells waiting polls that their flow may have changed. Such a signal is
// called a hint: the poll must read the flow to be sure.
package wake

import (
	"maps"
	"slices"
	"sync"
)

// A Hub passes hints to watchers in this process. Its zero value is ready.
type Hub struct {
	mu       sync.Mutex
	watchers map[string][]chan struct{}
}

// Watch returns a channel that receives after each Notify for key, until stop
// is called. Hints that have not been received merge into one.
func (h *Hub) Watch(key string) (hints chan struct{}, stop func()) {
	hints = make(chan struct{}, 1)
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.watchers == nil {
		h.watchers = map[string][]chan struct{}{}
	}
	h.watchers[key] = append(h.watchers[key], hints)
	return hints, func() { h.forget(key, hints) }
}

func (h *Hub) forget(key string, hints chan struct{}) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if rest := slices.DeleteFunc(h.watchers[key], func(c chan struct{}) bool { return c == hints }); len(rest) > 0 {
		h.watchers[key] = rest
		return
	}
	delete(h.watchers, key)
	if len(h.watchers) == 0 {
		h.watchers = nil // a map keeps the memory of its largest size
	}
}

// Notify wakes the watchers of key, and never blocks.
func (h *Hub) Notify(key string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, hints := range h.watchers[key] {
		Hint(hints)
	}
}

// Hint wakes one watcher, unless a hint is waiting for it already.
func Hint(hints chan<- struct{}) {
	select {
	case hints <- struct{}{}:
	default:
	}
}

func (h *Hub) keys() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Keys(h.watchers))
}
