// Package flowstore opens what the commands keep in the database that a URL names:
// flows, spent approvals and a kv.Store.
package flowstore

import (
	"context"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/pgstore"
	"github.com/macfly-go/tp/redisstore"
)

const memoryFlows = 100_000

// A Store is an open store, with its database.
type Store struct {
	Flows tp.Store
	*Database
}

// Open returns the store at a redis, rediss, postgres or postgresql URL, once it
// answers, or one in memory for "". No error has the URL's password.
func Open(ctx context.Context, rawURL string, pages tp.UserSecretMunger, log logrus.FieldLogger) (*Store, error) {
	var flows tp.Store
	d, err := connect(ctx, rawURL, log, func(ctx context.Context, d *Database) (_ any, err error) {
		switch {
		case d.client != nil:
			flows, err = redisstore.New(pages, d.client, redisstore.WithErrorHandler(d.warn))
		case d.pool != nil:
			flows, err = pgstore.New(ctx, pages, d.pool, pgstore.WithErrorHandler(d.warn))
		default:
			flows, err = tp.NewMemoryStore(pages, memoryFlows)
		}
		return flows, err
	})
	if err != nil {
		return nil, err
	}
	return &Store{flows, d}, nil
}

// A Ledger is an open ledger, with its database.
type Ledger struct {
	Spender gate.Ledger
	*Database
}

// OpenLedger is [Open] for a ledger. For "" its Spender is nil, as a gate keeps
// its own in memory.
func OpenLedger(ctx context.Context, rawURL string, log logrus.FieldLogger) (*Ledger, error) {
	var spender gate.Ledger
	d, err := connect(ctx, rawURL, log, func(ctx context.Context, d *Database) (_ any, err error) {
		switch {
		case d.client != nil:
			spender, err = redisstore.NewLedger(d.client)
		case d.pool != nil:
			spender, err = pgstore.NewLedger(ctx, d.pool, pgstore.WithErrorHandler(d.warn))
		}
		return spender, err
	})
	if err != nil {
		return nil, err
	}
	return &Ledger{spender, d}, nil
}
