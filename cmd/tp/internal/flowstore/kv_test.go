package flowstore_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/macfly-go/tp/cmd/tp/internal/flowstore"
	"github.com/macfly-go/tp/internal/test/kvtest"
	"github.com/macfly-go/tp/internal/test/ledgertest"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/pgstore"
)

const manual = "../../../../docs/stores.md"

// openBoth opens a URL as tp serve and tp gate do, and uses what each gets.
func openBoth(t *testing.T, url string) (*flowstore.Database, *flowstore.Database) {
	t.Helper()
	log, _ := CaptureLog()
	store, ledger := Must(flowstore.Open(t.Context(), url, Pages, log)), Must(flowstore.OpenLedger(t.Context(), url, log))
	t.Cleanup(store.Close)
	t.Cleanup(ledger.Close)
	Insert(t, store.Flows)
	Equal(t, "first", ledgertest.Spend(t, ledger.Spender, ledgertest.NewID()), true)
	return store, ledger
}

func expectSharedKV(t *testing.T, url string) {
	t.Helper()
	store, ledger := openBoth(t, url)
	kvtest.Swap(t, Must(store.OpenKV(t.Context())), "b", "k", nil, []byte("x"), time.Hour)
	kvtest.WantValue(t, Must(ledger.OpenKV(t.Context())), "b", "k", []byte("x"))
}

func TestKVInMemory(t *testing.T) {
	ledger := Must(flowstore.OpenLedger(t.Context(), "", nil))
	kvtest.Swap(t, Must(ledger.OpenKV(t.Context())), "b", "k", nil, []byte("x"), time.Hour)
}

func TestKVWithTheReleasedACL(t *testing.T) {
	server := testdb.Redis(t, testdb.ReleasedACL)
	url, admin := "redis://tp:PASSWORD@"+server.Addr, server.Client(t)
	expectSharedKV(t, url)

	store, _ := openBoth(t, url)
	NoError(t, admin.ConfigSet(t.Context(), "maxmemory", "1").Err())
	_, err := store.OpenKV(t.Context())
	NoError(t, err)

	NoError(t, admin.Do(t.Context(), "ACL", "SETUSER", "tp", "resetkeys", "~tp:spent:*").Err())
	_, err = store.OpenKV(t.Context())
	ErrorHas(t, err, "NOPERM", Documented(manual, `### (Give .* Redis user)`))
}

func TestKVWithTheReleasedRole(t *testing.T) {
	server := testdb.Database(t)
	admin, url := server.Pool(t), server.URL()+"&user=tp"
	Must(admin.Exec(t.Context(), Must(pgstore.Schema())+Must(pgstore.LedgerSchema())+`REVOKE CREATE ON SCHEMA public FROM PUBLIC;
		CREATE ROLE tp LOGIN; GRANT SELECT, INSERT, UPDATE, DELETE ON tp_flows, tp_flows_ledger TO tp`))
	t.Cleanup(func() { Must(admin.Exec(context.Background(), `DROP OWNED BY tp; DROP ROLE tp`)) })
	store, _ := openBoth(t, url)
	expectRemedy := func() {
		t.Helper()
		opened, err := store.OpenKV(t.Context())
		ErrorHas(t, err, "permission denied", "tp_flows_kv", "docs/stores.md")
		Equal(t, "the store", opened, nil)
		Insert(t, store.Flows)
	}
	expectRemedy()

	upgrade := Documented(manual, "(?s)## Upgrade.*?```sql\n(.*?)```")
	Has(t, upgrade, Must(pgstore.KVSchema()))
	Must(admin.Exec(t.Context(), upgrade))
	expectSharedKV(t, url)

	for privilege := range strings.FieldsSeq("SELECT INSERT UPDATE DELETE") {
		Must(admin.Exec(t.Context(), `GRANT ALL ON tp_flows_kv TO tp; REVOKE `+privilege+` ON tp_flows_kv FROM tp`))
		expectRemedy()
	}
}
