// Package pin says what an approval holds a request to. Package gate shows and signs
// that, and tp gate forwards nothing else.
package pin

import (
	"crypto/sha256"
	"encoding/binary"
	"net/http"
	"slices"
)

// version begins each digest. Approvals outlive a deploy, so a change needs a new one.
const version = 1

// How many bytes reviewers are shown. After a challenge, the text travels in the caller's
// Approval header. For a request that waits, it only has to fit the third party's 64 KiB.
const (
	DefaultShown     = 2500
	MostShown        = 16 << 10
	MostShownWaiting = 32 << 10 // and the default
)

// MethodOverrides are the headers by which servers let a request name another method.
var MethodOverrides = []string{"X-Http-Method", "X-Http-Method-Override", "X-Method-Override"}

var always = append([]string{"Content-Encoding", "Content-Type"}, MethodOverrides...)

// Headers returns the names of the pinned headers, given the further ones: canonical,
// in order and once each. The caller must not change it.
func Headers(further []string) []string {
	if len(further) == 0 {
		return always
	}
	names := slices.Clone(always)
	for _, name := range further {
		names = append(names, http.CanonicalHeaderKey(name))
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// Target returns the path and query as they were sent.
func Target(r *http.Request) string {
	if r.RequestURI == "" { // a request that no server has read
		return r.URL.RequestURI()
	}
	return r.RequestURI
}

// Digest returns a name for the request and its body that no other has. The context is
// whatever else the approval is for. Each part goes with its length, so that no byte
// can move to its neighbour.
func Digest(r *http.Request, headers []string, body []byte, context ...string) []byte {
	text := make([]byte, 0, 512)
	count := func(n int) { text = binary.AppendUvarint(text, uint64(n)) }
	add := func(parts ...string) {
		count(len(parts))
		for _, part := range parts {
			count(len(part))
			text = append(text, part...)
		}
	}
	add(context...)
	add(r.Method, r.Host, Target(r), r.URL.RequestURI()) // middleware may have rewritten the last
	count(len(headers))
	for _, name := range headers {
		add(name)
		add(r.Header[name]...)
	}
	sum := sha256.New()
	sum.Write(text)
	sum.Write(body)
	return sum.Sum([]byte{version})
}
