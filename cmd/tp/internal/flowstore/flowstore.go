// Package flowstore opens the store, or the ledger, that a URL names.
package flowstore

import (
	"context"
	"io"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/pgstore"
	"github.com/macfly-go/tp/redisstore"
)

const memoryFlows = 100_000

// A Store is an open store, with the connections that it owns.
type Store struct {
	Flows tp.Store
	Ping  func(context.Context) error
	Close func()
}

// Open returns the store at a redis, rediss, postgres or postgresql URL, once it
// answers, or one in memory for "". No error has the URL's password.
func Open(ctx context.Context, rawURL string, pages tp.UserSecretMunger, log logrus.FieldLogger) (*Store, error) {
	var flows tp.Store
	c, err := connect(ctx, rawURL, func(ctx context.Context, c *connection) (err error) {
		switch {
		case c.client != nil:
			flows, err = redisstore.New(pages, c.client, redisstore.WithErrorHandler(warn(log)))
		case c.pool != nil:
			flows, err = pgstore.New(ctx, pages, c.pool, pgstore.WithErrorHandler(warn(log)))
		default:
			flows, err = tp.NewMemoryStore(pages, memoryFlows)
		}
		if err == nil {
			c.user, _ = flows.(io.Closer)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return &Store{flows, c.ping, c.close}, nil
}

// A Ledger is an open ledger, with the connections that it owns.
type Ledger struct {
	Spender gate.Ledger
	Ping    func(context.Context) error
	Close   func()
}

// OpenLedger is [Open] for a ledger. For "" its Spender is nil, as a gate keeps
// its own in memory.
func OpenLedger(ctx context.Context, rawURL string, log logrus.FieldLogger) (*Ledger, error) {
	var spender gate.Ledger
	c, err := connect(ctx, rawURL, func(ctx context.Context, c *connection) (err error) {
		switch {
		case c.client != nil:
			spender, err = redisstore.NewLedger(c.client)
		case c.pool != nil:
			spender, err = pgstore.NewLedger(ctx, c.pool, pgstore.WithErrorHandler(warn(log)))
		}
		if err == nil {
			c.user, _ = spender.(io.Closer)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return &Ledger{spender, c.ping, c.close}, nil
}

func warn(log logrus.FieldLogger) func(error) {
	return func(err error) { log.WithError(err).Warn("store: a background task failed") }
}
