// Package secret makes and reads the secrets of the built-in stores.
//
// A secret is its flow's id, a hyphen, and at least 128 random bits of its own.
// A store keeps the id and a hash of each secret.
package secret

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"strings"
	"time"
)

// How long a secret keeps working.
const (
	// DefaultLifetime runs from the start of a flow.
	DefaultLifetime = 15 * time.Minute
	// Grace is how long a flow lasts at least after its decision, and exactly after
	// its collection.
	Grace = time.Minute
)

const idLength = 16

// A Role says which of a flow's two secrets is meant.
type Role int

// The roles.
const (
	User Role = iota
	Poll
)

// A Hash is the first half of a SHA-256 sum: as many bits as a secret has.
type Hash [16]byte

// Sum hashes a secret or an idempotency key.
func Sum(text string) Hash {
	var buf [64]byte // keeps a secret's copy off the heap
	sum := sha256.Sum256(append(buf[:0], text...))
	return Hash(sum[:])
}

// Equal compares in constant time.
func (h Hash) Equal(other Hash) bool { return subtle.ConstantTimeCompare(h[:], other[:]) == 1 }

// Random returns a hash that no other equals.
func Random() Hash { return Sum(rand.Text()) }

// Collector returns the hash by which a collecting poll is recognized again.
// Without an idempotency key it is one that no other poll can match.
func Collector(idempotencyKey string) Hash {
	if idempotencyKey == "" {
		return Random()
	}
	return Sum(idempotencyKey)
}

// New returns the id and the two secrets of a new flow.
func New() (id, user, poll string) {
	id = strings.Clone(rand.Text()[:idLength])
	return id, id + "-" + rand.Text(), id + "-" + rand.Text()
}

// FlowID returns the id in a secret, and false if New cannot have made it.
func FlowID(secret string) (string, bool) {
	if len(secret) <= idLength || secret[idLength] != '-' {
		return "", false
	}
	for _, c := range []byte(secret[:idLength]) {
		if (c < 'A' || c > 'Z') && (c < '2' || c > '7') {
			return "", false
		}
	}
	return secret[:idLength], true
}

// EventID returns the id by which events name a flow. It comes from a built-in store's
// secret, or else from the ticket. It is empty if there is neither, and random for a
// ticket that was answered without a flow.
func EventID(secret string, ticket []byte) string {
	source, builtIn := FlowID(secret)
	switch {
	case builtIn:
	case ticket == nil:
		return ""
	case secret == "":
		source = rand.Text()
	default:
		source = string(ticket)
	}
	sum := Sum(source)
	return hex.EncodeToString(sum[:])
}
