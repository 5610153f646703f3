package flowstore

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/kv"
	"github.com/macfly-go/tp/pgstore"
	"github.com/macfly-go/tp/redisstore"
)

const (
	redisRemedy    = `give the Redis user the keys and commands listed under "Give the store its own Redis user" in docs/stores.md`
	postgresRemedy = `create the table tp_flows_kv and grant this role SELECT, INSERT, UPDATE and DELETE on it, as under "Upgrade" in docs/stores.md`
)

// OpenKV returns a kv.Store in the database, or one in memory if there is none. It is
// closed with the database. If the role or the ACL does not allow it, the error names
// the remedy, and the rest of the database stays usable.
func (d *Database) OpenKV(ctx context.Context) (store kv.Store, err error) {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	remedy := redisRemedy
	switch {
	case d.client != nil:
		store, err = redisstore.NewKV(d.client)
	case d.pool != nil:
		remedy = postgresRemedy
		store, err = pgstore.NewKV(ctx, d.pool, pgstore.WithErrorHandler(d.warn))
	default:
		return kv.NewMemory(0), nil
	}
	if err == nil {
		if err = tryWriting(ctx, store); err == nil {
			d.stores = append(d.stores, store)
			return store, nil
		}
		closeIfCloser(store)
	}
	return nil, fmt.Errorf("%w; if that is for lack of permission, %s", err, remedy)
}

// tryWriting finds a missing permission at the start, before a request does. A full
// database is no reason to do without the store, since it may have room later.
func tryWriting(ctx context.Context, store kv.Store) error {
	key, value, expires := rand.Text(), []byte("probe"), time.Now().Add(time.Minute)
	_, err := store.CompareAndSwap(ctx, "probe", key, nil, value, expires)
	if err == nil {
		_, err = store.CompareAndSwap(ctx, "probe", key, value, nil, expires)
	}
	if errors.Is(err, tp.ErrStoreFull) {
		return nil
	}
	return err
}
