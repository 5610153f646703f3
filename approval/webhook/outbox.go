package webhook

import (
	"context"
	"errors"
	"iter"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/internal/store/sealed"
	"github.com/macfly-go/tp/kv"
)

const (
	savedVersion  = 1
	kvTimeout     = time.Second
	claimTime     = postTimeout + 5*time.Second // outlasts a post and the removal that follows
	watchInterval = 5 * time.Second
	pageSize      = 200
)

// An outbox keeps unsent first notices in a KV that replicas share. Any replica may queue
// a notice, but must hold its claim to send it. A claim runs out by itself, so a replica
// that dies hands over nothing.
type outbox struct {
	kv   kv.Store
	keys []*sealed.Key // each has a bucket of its own
	url  string
	log  logrus.FieldLogger

	failing atomic.Bool // while it is set, no notice waits for the KV
}

// A savedNotice is a first notice in the outbox. Its JSON is a stored format.
type savedNotice struct {
	Version      int              `json:"v"`
	Request      approval.Request `json:"request"`
	ClaimedUntil time.Time        `json:"claimed_until"`

	key   *sealed.Key
	value []byte // as it was last read or written
}

func newOutbox(c Config) (*outbox, error) {
	if c.KV == nil {
		return nil, nil
	}
	if len(c.Keys) == 0 {
		return nil, errors.New("there is no key, and Config.KV needs one")
	}
	o := &outbox{kv: c.KV, url: c.URL, log: c.Log}
	for _, secret := range c.Keys {
		key, err := sealed.NewKey(secret, "webhook outbox")
		if err != nil {
			return nil, err
		}
		o.keys = append(o.keys, key)
	}
	return o, nil
}

// bucket depends on the URL, so that no notice goes to another chat.
func (o *outbox) bucket(key *sealed.Key) string { return key.Hash("bucket", o.url) }

// save stores a first notice with a claim on it. It returns nil if it could not.
func (o *outbox) save(r approval.Request) *savedNotice {
	if o == nil || r.Deadline.IsZero() {
		return nil
	}
	saved := &savedNotice{Version: savedVersion, Request: r, key: o.keys[0]}
	if o.claim(saved); saved.value == nil {
		return nil
	}
	return saved
}

// claim makes sure that this replica has long enough to send a notice. It reports false if
// another has claimed or removed it. If the KV fails it reports true, because a notice
// that arrives twice is better than none.
func (o *outbox) claim(saved *savedNotice) bool {
	if saved == nil || o.failing.Load() || time.Until(saved.ClaimedUntil) > postTimeout+2*kvTimeout {
		return true
	}
	ctx, cancel := context.WithTimeout(context.Background(), kvTimeout)
	defer cancel()
	next, bucket, name := *saved, o.bucket(saved.key), saved.key.Hash(saved.Request.ID)
	next.ClaimedUntil = time.Now().Add(claimTime)
	var swapped bool
	var err error
	if next.value, err = saved.key.Seal(next, bucket, name); err == nil {
		swapped, err = o.kv.CompareAndSwap(ctx, bucket, name, saved.value, next.value, saved.Request.Deadline)
	}
	if o.failed(err) {
		return true
	}
	if swapped {
		*saved = next
	}
	return swapped
}

// remove deletes a request's first notice, whoever has claimed it.
func (o *outbox) remove(id string) {
	ctx, cancel := context.WithTimeout(context.Background(), kvTimeout)
	defer cancel()
	for _, key := range o.keys {
		for done := false; !done; {
			value, err := o.kv.Get(ctx, o.bucket(key), key.Hash(id))
			if done = value == nil; !done {
				done, err = o.kv.CompareAndSwap(ctx, o.bucket(key), key.Hash(id), value, nil, time.Time{})
			}
			if o.failed(err) {
				return
			}
		}
	}
}

// unclaimed yields the notices whose claims have run out, until ctx ends. It skips what a
// later release has written, and is how the outbox learns that the KV works again.
func (o *outbox) unclaimed(ctx context.Context) iter.Seq[*savedNotice] {
	return func(yield func(*savedNotice) bool) {
		for _, key := range o.keys {
			for after, more := "", true; more; {
				listCtx, cancel := context.WithTimeout(ctx, kvTimeout)
				entries, err := o.kv.List(listCtx, []string{o.bucket(key)}, after, pageSize)
				cancel()
				if ctx.Err() != nil || o.failed(err) {
					return
				}
				o.failing.Store(false)
				for _, e := range entries {
					saved := &savedNotice{key: key, value: e.Value}
					if key.Open(e.Value, saved, e.Bucket, e.Key) == nil && saved.Version == savedVersion &&
						!saved.ClaimedUntil.After(time.Now()) && !yield(saved) {
						return
					}
					after = e.Key
				}
				more = len(entries) == pageSize
			}
		}
	}
}

func (o *outbox) failed(err error) bool {
	if err != nil && !o.failing.Swap(true) {
		o.log.WithError(err).Warn("webhook: the store is failing, so a restart may lose notices")
	}
	return err != nil
}
