package redisstore_test

import (
	"log"

	"github.com/redis/go-redis/v9"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/redisstore"
)

func ExampleNew() {
	third := &tp.TP{Location: "https://auth.example.com"}

	client := redis.NewClient(&redis.Options{Addr: "127.0.0.1:6379", ContextTimeoutEnabled: true})
	store, err := redisstore.New(tp.PrefixMunger("/approve/"), client, redisstore.WithKeyPrefix("auth:"))
	if err != nil {
		log.Fatal(err)
	}
	third.Store = store

	// After the server has shut down:
	log.Println(store.Close(), client.Close())
}

func ExampleWithErrorHandler() {
	client := redis.NewClient(&redis.Options{Addr: "127.0.0.1:6379", ContextTimeoutEnabled: true})
	store, err := redisstore.New(tp.PrefixMunger("/approve/"), client, redisstore.WithErrorHandler(func(err error) {
		log.Print(err)
	}))
	if err != nil {
		log.Fatal(err)
	}
	log.Println(store.Close(), client.Close())
}

func ExampleNewLedger() {
	client := redis.NewClient(&redis.Options{Addr: "127.0.0.1:6379", ContextTimeoutEnabled: true})
	ledger, err := redisstore.NewLedger(client)
	if err != nil {
		log.Fatal(err)
	}
	_ = ledger // for the Ledger of each replica's gate
}

func ExampleNewKV() {
	client := redis.NewClient(&redis.Options{Addr: "127.0.0.1:6379", ContextTimeoutEnabled: true})
	values, err := redisstore.NewKV(client)
	if err != nil {
		log.Fatal(err)
	}
	_ = values // for the KV of each replica's gate or page
}
