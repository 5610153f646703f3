// Package cancellation lets any replica cancel an MCP request that waits at another.
//
// A waiting request has an entry in a shared store, and may run only while that is there. To
// cancel is to delete it, so a store that is full or loses data can only stop a request. A
// cancellation also leaves a short-lived mark, for a request that it has overtaken.
package cancellation

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/store/sealed"
	"github.com/macfly-go/tp/kv"
)

const (
	// purpose has the version of the stored format, whose fixture is in gate/proxy/testdata.
	purpose = "tp gate mcp cancellation v1"
	markKey = "cancelled"

	// markLifetime is short because clients without a session reuse IDs.
	markLifetime  = 5 * time.Second
	entryLifetime = 2 * time.Minute // longer than any wait
	checkInterval = time.Second
	storeTimeout  = 5 * time.Second
	pageSize      = 100
)

// present is every value. An entry says all by being there, under a hashed name.
var present = []byte{1}

// ErrCancelled says that a request has been cancelled.
var ErrCancelled = errors.New("the client cancelled the request")

// A Request is where one request's entries are kept.
type Request struct {
	store   kv.Store
	buckets []string // one for each key, so that replicas agree while the key is being changed
}

// For returns the request that the parts name. They must include the caller's ID, or one
// caller could cancel another's request.
func For(store kv.Store, keys []macaroon.EncryptionKey, parts ...string) (*Request, error) {
	r := &Request{store: store}
	for _, secret := range keys {
		key, err := sealed.NewKey(secret, purpose)
		if err != nil {
			return nil, err
		}
		r.buckets = append(r.buckets, key.Hash(parts...))
	}
	return r, nil
}

// Cancel stops the request wherever it waits, even if ctx ends meanwhile.
func (r *Request) Cancel(ctx context.Context) error {
	ctx, stop := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
	defer stop()
	// The mark goes first. A request that begins too late to be listed then sees it.
	var errs []error
	for _, bucket := range r.buckets {
		errs = append(errs, r.mark(ctx, bucket), r.deleteEntries(ctx, bucket))
	}
	return errors.Join(errs...)
}

// mark sets the mark, or renews an earlier one.
func (r *Request) mark(ctx context.Context, bucket string) error {
	expires := time.Now().Add(markLifetime)
	renewed, err := r.store.CompareAndSwap(ctx, bucket, markKey, present, present, expires)
	if !renewed {
		_, err = r.store.CompareAndSwap(ctx, bucket, markKey, nil, present, expires)
	}
	return err
}

func (r *Request) deleteEntries(ctx context.Context, bucket string) error {
	for after := ""; ; {
		entries, err := r.store.List(ctx, []string{bucket}, after, pageSize)
		for _, entry := range entries {
			if after = entry.Key; entry.Key != markKey {
				_, failure := r.delete(ctx, bucket, entry.Key)
				err = errors.Join(err, failure)
			}
		}
		if err != nil || len(entries) < pageSize {
			return err
		}
	}
}

func (r *Request) delete(ctx context.Context, bucket, key string) (found bool, err error) {
	return r.store.CompareAndSwap(ctx, bucket, key, present, nil, time.Now())
}

// A Wait is one HTTP request's wait. Clients without a session may have several with one ID.
type Wait struct {
	request *Request
	key     string
	ctx     context.Context
	stop    context.CancelCauseFunc
}

// Begin notes that the request is waiting. Call [Wait.End] when it no longer is.
func (r *Request) Begin(ctx context.Context) *Wait {
	w := &Wait{request: r, key: rand.Text()}
	w.ctx, w.stop = context.WithCancelCause(ctx)
	if err := w.register(); err != nil {
		w.stop(err)
	}
	go func() {
		for ticks := time.Tick(checkInterval); w.ctx.Err() == nil; {
			select {
			case <-ticks:
				_ = w.Check() // an error ends the context
			case <-w.ctx.Done():
			}
		}
	}()
	return w
}

func (w *Wait) register() error {
	ctx, stop := context.WithTimeout(w.ctx, storeTimeout)
	defer stop()
	for _, bucket := range w.request.buckets {
		if _, err := w.request.store.CompareAndSwap(ctx, bucket, w.key, nil, present, time.Now().Add(entryLifetime)); err != nil {
			return err
		}
		if mark, err := w.request.store.Get(ctx, bucket, markKey); err != nil {
			return err
		} else if mark != nil {
			return ErrCancelled
		}
	}
	return nil
}

// Context ends within about a second of a cancellation, or of an outage that could hide one.
func (w *Wait) Context() context.Context { return w.ctx }

// Check asks the store, and returns nil only if the request may still run. An error is final.
func (w *Wait) Check() error {
	ctx, stop := context.WithTimeout(w.ctx, storeTimeout)
	defer stop()
	for _, bucket := range w.request.buckets {
		if entry, err := w.request.store.Get(ctx, bucket, w.key); err != nil {
			w.stop(err)
		} else if entry == nil {
			w.stop(ErrCancelled)
		}
	}
	return context.Cause(w.ctx)
}

// End removes the wait's entries, and returns nil only if the request may run. It is the last
// check, as a cancellation can no longer find the request.
func (w *Wait) End() error {
	failure := context.Cause(w.ctx)
	w.stop(nil)
	ctx, stop := context.WithTimeout(context.WithoutCancel(w.ctx), storeTimeout)
	defer stop()
	for _, bucket := range w.request.buckets {
		if found, err := w.request.delete(ctx, bucket, w.key); err != nil || !found {
			failure = cmp.Or(failure, err, ErrCancelled)
		}
	}
	return failure
}
