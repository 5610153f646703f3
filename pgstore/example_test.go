package pgstore_test

import (
	"context"
	"log"
	"os"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/pgstore"
)

func ExampleNew() {
	ctx, third := context.Background(), &tp.TP{Location: "https://auth.example.com"}

	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Fatal(err)
	}
	store, err := pgstore.New(ctx, tp.PrefixMunger("/approve/"), pool, pgstore.WithTable("auth_flows"))
	if err != nil {
		log.Fatal(err)
	}
	third.Store = store

	// After the server has shut down:
	log.Println(store.Close())
	pool.Close()
}

func ExampleWithListenPool() {
	ctx := context.Background()
	pooled, err := pgxpool.New(ctx, os.Getenv("PGBOUNCER_URL"))
	if err != nil {
		log.Fatal(err)
	}
	direct, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Fatal(err)
	}
	store, err := pgstore.New(ctx, tp.PrefixMunger("/approve/"), pooled, pgstore.WithListenPool(direct))
	if err != nil {
		log.Fatal(err)
	}
	log.Println(store.Close())
}

func ExampleNewLedger() {
	ctx := context.Background()
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Fatal(err)
	}
	ledger, err := pgstore.NewLedger(ctx, pool) // for the Ledger of each replica's gate
	if err != nil {
		log.Fatal(err)
	}

	// After the server has shut down:
	log.Println(ledger.Close())
	pool.Close()
}

func ExampleNewKV() {
	ctx := context.Background()
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Fatal(err)
	}
	values, err := pgstore.NewKV(ctx, pool)
	if err != nil {
		log.Fatal(err)
	}

	// After the server has shut down:
	log.Println(values.Close())
	pool.Close()
}
