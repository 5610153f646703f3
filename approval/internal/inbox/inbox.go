// Package inbox keeps reviews in a kv.Store, so that people can find those that wait for
// them, and see how the others ended.
//
// The flow in the third party's store remains the truth. Items are saved after a change to
// the flow has been stored, and an open item is checked against its flow before it is shown.
package inbox

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/store/sealed"
	"github.com/macfly-go/tp/internal/token"
	"github.com/macfly-go/tp/kv"
)

const (
	itemVersion = 1
	keyPurpose  = "approval inbox at "

	// A save is tried again only when another replica has saved a change to the same review.
	maxSaveTries = 2 * review.MaxVotes
)

// Config is what an [Inbox] needs.
type Config struct {
	// Location keeps apart the inboxes of third parties that share a KV and a key.
	Location string

	KV      kv.Store
	Keys    [][]byte      // the first seals new items, and each one opens
	History time.Duration // how long an item is kept after its review has ended

	// ReadFlow returns a flow's note and outcome, or an error that matches flow.ErrNotFound.
	ReadFlow func(ctx context.Context, userSecret string) (*review.Note, flow.Outcome, error)
	// Grace is how long the store keeps a flow after its decision, at least. It may be zero.
	Grace time.Duration

	// OnLapse is called once for each review that lapses, by the replica that saves that.
	OnLapse func(Item)
	// OnError is told of a save that failed.
	OnError func(error)
}

// An Inbox is safe for concurrent use.
type Inbox struct {
	Config
	keys  []*sealed.Key
	queue queue
	// lastPending has, by flow, the latest time at which this replica knows that it was undecided.
	lastPending *lru.Cache[string, time.Time]
}

// New returns an inbox. It does not touch the store.
func New(c Config) (*Inbox, error) {
	in := &Inbox{Config: c}
	in.lastPending, _ = lru.New[string, time.Time](maxWatched) // fails only for a size below 1
	for _, secret := range c.Keys {
		key, err := sealed.NewKey(secret, keyPurpose+strings.TrimRight(c.Location, "/"))
		if err != nil {
			return nil, err
		}
		in.keys = append(in.keys, key)
	}
	return in, nil
}

// storedItem is the JSON that is sealed.
type storedItem struct {
	Version int    `json:"version"`
	Caveats []byte `json:"caveats"`
	Item
}

// A loadedItem is an item with its place and bytes in the store, which a compare-and-swap needs.
type loadedItem struct {
	Item
	id     string
	key    *sealed.Key
	sealed []byte
}

// load returns those of the items that exist, in order. One that cannot be opened is left
// out, and is an error beside the others.
func (in *Inbox) load(ctx context.Context, ids []string) (items []loadedItem, err error) {
	if len(ids) == 0 {
		return nil, nil
	}
	entries, err := in.KV.List(ctx, ids, "", 1)
	for _, e := range entries {
		if it, openErr := in.open(e); openErr != nil {
			err = openErr
		} else {
			items = append(items, it)
		}
	}
	return items, err
}

var errUnreadable = errors.New("an item of the inbox cannot be read")

func (in *Inbox) open(e kv.Entry) (it loadedItem, err error) {
	var stored storedItem
	for _, it.key = range in.keys {
		if err = it.key.Open(e.Value, &stored, e.Bucket); err == nil {
			break
		}
	}
	if err == nil && stored.Version != itemVersion {
		err = fmt.Errorf("it has version %d, and this release reads version %d", stored.Version, itemVersion)
	}
	if err == nil {
		stored.Item.Caveats, err = token.DecodeCaveats(stored.Caveats)
	}
	if err != nil {
		return loadedItem{}, fmt.Errorf("%w: %w", errUnreadable, err)
	}
	it.Item, it.id, it.sealed = stored.Item, e.Bucket, e.Value
	return it, nil
}

// loadByFlow returns the item of the flow that has the secret, under whichever key, or nil.
func (in *Inbox) loadByFlow(ctx context.Context, flowSecret string) (*loadedItem, error) {
	var ids []string
	for _, key := range in.keys {
		ids = append(ids, itemID(key, flowSecret))
	}
	items, err := in.load(ctx, ids)
	if err != nil || len(items) == 0 {
		return nil, err
	}
	return &distinct(items)[0], nil
}

// distinct keeps one item of each review. While a key is being replaced, two replicas may
// each have saved the review under their own.
func distinct(items []loadedItem) (kept []loadedItem) {
	place := map[string]int{}
	for _, it := range items {
		if i, seen := place[it.UserSecret]; !seen {
			place[it.UserSecret], kept = len(kept), append(kept, it)
		} else if it.supersedes(kept[i].Item) {
			kept[i] = it
		}
	}
	return kept
}

// save stores the item, unless the store has one that knows as much. New entries go in
// first and old ones out last, so that a failure never leaves an item without its entries.
func (in *Inbox) save(ctx context.Context, it Item) error {
	encoded, err := macaroon.NewCaveatSet(it.Caveats...).MarshalMsgpack()
	if err != nil {
		return err
	}
	for range maxSaveTries {
		old, err := in.loadByFlow(ctx, it.UserSecret)
		if err != nil || old == nil && in.expired(it) || old != nil && !it.supersedes(old.Item) {
			return err
		}
		var had []entry
		if old != nil { // it stays under the key that first saved it
			had = old.entries(old.key, in.History)
		} else {
			old = &loadedItem{key: in.keys[0], id: itemID(in.keys[0], it.UserSecret)}
		}
		wanted := it.entries(old.key, in.History)
		if err := in.swapEach(ctx, without(wanted, had), nil, []byte(entryValue)); err != nil {
			return err
		}
		value, err := old.key.Seal(storedItem{itemVersion, encoded, it}, old.id)
		if err != nil {
			return err
		}
		swapped, err := in.KV.CompareAndSwap(ctx, old.id, itemKey, old.sealed, value, it.endsAt().Add(in.History))
		if err != nil {
			return err
		}
		if swapped {
			if it.Outcome.IsLapse() && !old.Outcome.IsLapse() {
				in.OnLapse(it)
			}
			return in.swapEach(ctx, without(had, wanted), []byte(entryValue), nil)
		}
	}
	return errors.New("an item of the inbox kept changing")
}

func (in *Inbox) swapEach(ctx context.Context, entries []entry, old, value []byte) error {
	for _, e := range entries {
		if _, err := in.KV.CompareAndSwap(ctx, e.bucket, e.key, old, value, e.expires); err != nil {
			return err
		}
	}
	return nil
}

func without(entries, others []entry) []entry {
	drop := map[[2]string]bool{}
	for _, e := range others {
		drop[[2]string{e.bucket, e.key}] = true
	}
	return slices.DeleteFunc(slices.Clone(entries), func(e entry) bool { return drop[[2]string{e.bucket, e.key}] })
}
