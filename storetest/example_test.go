package storetest_test

import (
	"testing"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/storetest"
)

func ExampleRun() {
	// In a test file, this is func TestMyStore.
	_ = func(t *testing.T) {
		storetest.Run(t, func(t *testing.T, munger tp.UserSecretMunger, lifetime time.Duration) tp.Store {
			store, err := tp.NewMemoryStore(munger, 1000) // your store here
			if err != nil {
				t.Fatal(err)
			}
			store.Lifetime = lifetime
			return store
		})
	}
}
