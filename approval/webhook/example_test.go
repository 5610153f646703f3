package webhook_test

import (
	"context"
	"log"
	"os"
	"time"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/approval/webhook"
	"github.com/macfly-go/tp/kv"
)

func ExampleConfig() {
	var (
		store kv.Store // from redisstore.NewKV or pgstore.NewKV
		key   []byte   // 32 random bytes, the same on every replica
	)
	sender, err := webhook.New(webhook.Config{URL: os.Getenv("WEBHOOK_URL"), KV: store, Keys: [][]byte{key}})
	if err != nil {
		log.Fatal(err)
	}
	sender.Close(context.Background())
}

func Example() {
	page := &approval.Page{} // see package approval for its other fields

	sender, err := webhook.New(webhook.Config{URL: os.Getenv("WEBHOOK_URL")})
	if err != nil {
		log.Fatal(err)
	}
	page.Notify = sender.Notify

	// Once the HTTP server has stopped:
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	sender.Close(ctx)
}
