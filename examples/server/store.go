package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/pgstore"
	"github.com/macfly-go/tp/redisstore"
)

const pages = tp.PrefixMunger("/approve/")

func openStore(ctx context.Context, kind string) (store tp.Store, closeStore func(), err error) {
	switch kind {
	case "memory":
		store, err := tp.NewMemoryStore(pages, 10_000)
		return store, func() {}, err

	case "redis":
		options, err := redis.ParseURL(cmp.Or(os.Getenv("REDIS_URL"), "redis://127.0.0.1:6379"))
		if err != nil {
			return nil, nil, errors.New("REDIS_URL is not a Redis URL") // the cause may quote its password
		}
		options.ContextTimeoutEnabled = true
		client := redis.NewClient(options)
		store, err := redisstore.New(pages, client)
		if err != nil {
			return nil, nil, errors.Join(err, client.Close())
		}
		return store, func() { _, _ = store.Close(), client.Close() }, nil

	case "postgres":
		pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
		if err != nil {
			return nil, nil, errors.New("DATABASE_URL is not a PostgreSQL connection string")
		}
		store, err := pgstore.New(ctx, pages, pool)
		if err != nil {
			pool.Close()
			return nil, nil, err
		}
		return store, func() { _ = store.Close(); pool.Close() }, nil
	}
	return nil, nil, fmt.Errorf("-store is %q, and must be memory, redis or postgres", kind)
}
