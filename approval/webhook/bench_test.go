package webhook_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/macfly-go/tp/approval/webhook"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/kv"
	"github.com/macfly-go/tp/pgstore"
	"github.com/macfly-go/tp/redisstore"
)

// BenchmarkFirstNotice measures how long asking waits for Notify, with a chat that answers at once.
func BenchmarkFirstNotice(b *testing.B) {
	chat := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer chat.Close()
	measure := func(b *testing.B, store kv.Store) {
		sender := startSender(b, webhook.Config{URL: chat.URL, KV: store, Keys: [][]byte{newKey}})
		for i := 0; b.Loop(); i++ {
			NoError(b, sender.Notify(b.Context(), asked("a", i)))
		}
	}
	b.Run("no store", func(b *testing.B) { measure(b, nil) })
	b.Run("redis", func(b *testing.B) { measure(b, Must(redisstore.NewKV(testdb.Redis(b).Client(b)))) })
	b.Run("postgres", func(b *testing.B) {
		store := Must(pgstore.NewKV(b.Context(), testdb.Postgres(b).Pool(b)))
		b.Cleanup(func() { NoError(b, store.Close()) })
		measure(b, store)
	})
}
