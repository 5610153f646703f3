package kv

import (
	"math/rand/v2"

	"github.com/macfly-go/tp/internal/store/expiry"
)

// A node is the root of a treap: a search tree by ID that is also a heap by random
// priority, which keeps it balanced. A nil node is an empty tree.
type node struct {
	expiry.Entry
	value       []byte
	priority    uint64
	left, right *node
}

func newNode(id string, value []byte) *node {
	return &node{Entry: expiry.Entry{ID: id}, value: value, priority: rand.Uint64()}
}

func (n *node) find(id string) *node {
	for n != nil && n.ID != id {
		n = *n.child(id)
	}
	return n
}

// next returns the node with the lowest ID above id, or nil.
func (n *node) next(id string) (found *node) {
	for ; n != nil; n = *n.child(id) {
		if id < n.ID {
			found = n
		}
	}
	return found
}

// child returns the subtree in which id belongs.
func (n *node) child(id string) **node {
	if id < n.ID {
		return &n.left
	}
	return &n.right
}

// insert adds a node whose ID is not in the tree, and returns the new root.
func (n *node) insert(added *node) *node {
	if n == nil {
		return added
	}
	child := n.child(added.ID)
	if *child = (*child).insert(added); added.priority > n.priority {
		*child, *added.child(n.ID) = *added.child(n.ID), n // rotate added above n
		return added
	}
	return n
}

// remove takes out an ID that is in the tree, and returns the new root.
func (n *node) remove(id string) *node {
	if n.ID == id {
		return join(n.left, n.right)
	}
	child := n.child(id)
	*child = (*child).remove(id)
	return n
}

// join makes one tree of two, where every ID in low is below every ID in high.
func join(low, high *node) *node {
	switch {
	case low == nil:
		return high
	case high == nil:
		return low
	case low.priority >= high.priority:
		low.right = join(low.right, high)
		return low
	}
	high.left = join(low, high.left)
	return high
}
