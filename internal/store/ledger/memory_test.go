package ledger_test

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp/internal/store/ledger"
	"github.com/macfly-go/tp/internal/test/ledgertest"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestMemory(t *testing.T) {
	m := ledger.NewMemory(100)
	ledgertest.Run(t, m, m)
}

func TestFullMemoryForgetsNothingEarly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, start := ledger.NewMemory(2), time.Now()
		spend := func(id string, minutes time.Duration) string {
			return fmt.Sprint(m.Spend(t.Context(), id, start.Add(minutes*time.Minute)))
		}
		Equal(t, "the longer", spend("long", 60), "true <nil>")
		Equal(t, "the shorter", spend("short", 1), "true <nil>")
		time.Sleep(time.Minute - 1)
		Has(t, spend("third", 60), "false", "full", "2 approvals")
		Equal(t, "the shorter again", spend("short", 1), "false <nil>")

		time.Sleep(time.Nanosecond)
		Has(t, spend("short", 1), "false", "has passed")
		Equal(t, "in the room that it left", spend("third", 60), "true <nil>")
		Equal(t, "the longer again", spend("long", 60), "false <nil>")
	})
}
