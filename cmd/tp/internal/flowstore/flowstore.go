// Package flowstore opens what the commands keep in the database that a URL names:
// flows, spent approvals and a kv.Store.
package flowstore

import (
	"context"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/pgstore"
	"github.com/macfly-go/tp/redisstore"
)

const memoryFlows = 100_000

// Open connects to a redis, rediss, postgres or postgresql URL and sets Flows. For "" they
// are kept in memory. No error has the URL's password.
func Open(ctx context.Context, rawURL string, pages tp.UserSecretMunger, log logrus.FieldLogger) (*Database, error) {
	return connect(ctx, rawURL, log, func(ctx context.Context, d *Database) (_ any, err error) {
		switch {
		case d.client != nil:
			d.Flows, err = redisstore.New(pages, d.client, redisstore.WithErrorHandler(d.warn))
		case d.pool != nil:
			d.Flows, err = pgstore.New(ctx, pages, d.pool, pgstore.WithErrorHandler(d.warn))
		default:
			d.Flows, err = tp.NewMemoryStore(pages, memoryFlows)
		}
		return d.Flows, err
	})
}

// OpenLedger is [Open] for a ledger. For "" its Spender is nil, as a gate keeps
// its own in memory.
func OpenLedger(ctx context.Context, rawURL string, log logrus.FieldLogger) (*Database, error) {
	return connect(ctx, rawURL, log, func(ctx context.Context, d *Database) (_ any, err error) {
		switch {
		case d.client != nil:
			d.Spender, err = redisstore.NewLedger(d.client)
		case d.pool != nil:
			d.Spender, err = pgstore.NewLedger(ctx, d.pool, pgstore.WithErrorHandler(d.warn))
		}
		return d.Spender, err
	})
}
