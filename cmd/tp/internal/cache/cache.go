// Package cache keeps discharges and cookies in a file between runs of the command,
// and lets runs at the same time take turns, so that a person is asked once.
//
// The file is only ever replaced whole, so reading it takes no lock. A [Cache] is
// one run's view of it, with the changes that the run has yet to save.
package cache

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"path/filepath"
	"slices"
	"time"

	"github.com/gofrs/flock"

	"github.com/macfly-go/tp/internal/token"
)

const (
	maxMargin       = time.Minute
	maxKept         = 400 * 24 * time.Hour // as browsers cap a cookie
	maxClockSkew    = 5 * time.Minute
	refusalLifetime = time.Hour
)

// A Cache is for one goroutine, though its Jar is for any.
type Cache struct {
	path  string
	seen  contents
	stale []refusal // those from before this run
	jar   *jar
	locks []*flock.Flock

	discharges []discharge
	refusals   []refusal
}

type discharge struct {
	Token string    `json:"token"`
	Until time.Time `json:"until"` // when it has too little life left to hand out
}

// A Refusal is how a flow ended without a discharge.
type Refusal struct {
	Status  int    `json:"status"` // the command's exit status
	Message string `json:"message"`
}

type refusal struct {
	Refusal
	Tickets []string  `json:"tickets"` // digests; one of them at least was refused
	At      time.Time `json:"at"`
}

// Open reads the file at path, which need not exist. With an empty path, the cache
// keeps nothing beyond the run, and waits for nobody.
func Open(path string) (*Cache, error) {
	if target, err := filepath.EvalSymlinks(path); err == nil && path != "" {
		path = target // or saving would replace the link
	}
	c := &Cache{path: path, jar: &jar{}}
	_, err := c.Reload()
	c.stale = c.seen.Refusals
	return c, err
}

// Reload reads what other runs have saved, and reports whether there are new cookies.
func (c *Cache) Reload() (newCookies bool, err error) {
	var latest contents
	if c.path != "" {
		if latest, err = read(c.path); err != nil {
			return false, err
		}
	}
	newCookies = slices.ContainsFunc(latest.Cookies, func(a cookie) bool {
		return !slices.ContainsFunc(c.seen.Cookies, func(b cookie) bool { return a.Value == b.Value && a.key() == b.key() })
	})
	c.seen = latest
	c.jar.load(latest.Cookies)
	return newCookies, nil
}

// Discharges returns the saved discharges that are fit to use, by ticket.
func (c *Cache) Discharges() map[string]token.Token {
	byTicket := map[string]token.Token{}
	for _, d := range c.seen.Discharges {
		h, err := token.Parse(d.Token)
		if err == nil && len(h.Tokens) == 1 && h.Tokens[0].Macaroon != nil && time.Now().Before(d.Until) {
			byTicket[string(h.Tokens[0].Macaroon.Nonce.KID)] = h.Tokens[0]
		}
	}
	return byTicket
}

// Keep notes a discharge to save. It will serve until the last tenth of its life, or
// the last minute if that is shorter, so that whoever gets it has time to use it.
func (c *Cache) Keep(t token.Token) {
	now := time.Now().UTC()
	if len(t.Text) > maxEntrySize || t.NotBefore.After(now.Add(maxClockSkew)) {
		return
	}
	life := token.Earliest(t.NotAfter, now.Add(maxKept)).Sub(now)
	c.discharges = append(c.discharges, discharge{t.Text, now.Add(life - min(life/10, maxMargin))})
}

// Refuse notes that one of the tickets at least was refused, for the runs that are
// waiting. A run that begins later asks again.
func (c *Cache) Refuse(tickets []string, r Refusal) {
	if len(tickets) > 0 {
		c.refusals = append(c.refusals, refusal{r, digests(tickets), time.Now().UTC()})
	}
}

// Refused returns the latest refusal that another run has recorded since Open, if all its tickets are
// among these.
func (c *Cache) Refused(tickets []string) (Refusal, bool) {
	needed := digests(tickets)
	for _, r := range slices.Backward(c.seen.Refusals) {
		old := slices.ContainsFunc(c.stale, func(s refusal) bool { return s.At.Equal(r.At) })
		others := slices.ContainsFunc(r.Tickets, func(t string) bool { return !slices.Contains(needed, t) })
		if !old && !others {
			return r.Refusal, true
		}
	}
	return Refusal{}, false
}

// Save adds this run's changes to what the file holds by now. No request may be
// using the Jar.
func (c *Cache) Save(ctx context.Context) error {
	cookies := c.jar.received()
	if c.path == "" || len(c.discharges)+len(c.refusals)+len(cookies) == 0 {
		return nil
	}
	var locks []*flock.Flock
	if err := Retry(ctx, func() (locked bool, err error) {
		locks, locked, err = c.tryLock("file")
		return locked, err
	}); err != nil {
		return err
	}
	defer release(locks)
	latest, err := read(c.path)
	if err != nil {
		return err
	}
	latest.Discharges = append(latest.Discharges, c.discharges...)
	latest.Refusals = append(latest.Refusals, c.refusals...)
	latest.Cookies = merge(latest.Cookies, cookies)
	if err := write(c.path, latest); err != nil {
		return err
	}
	c.discharges, c.refusals = nil, nil
	c.jar.saved()
	c.seen.Cookies = merge(c.seen.Cookies, cookies) // so that Reload does not report them as new
	return nil
}

// digests returns a short name for each text, once each and in order.
func digests(texts []string) []string {
	names := make([]string, len(texts))
	for i, text := range texts {
		sum := sha256.Sum256([]byte(text))
		names[i] = hex.EncodeToString(sum[:8])
	}
	slices.Sort(names)
	return slices.Compact(names)
}
