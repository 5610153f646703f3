package flowstore_test

import (
	"testing"

	"github.com/macfly-go/tp/cmd/tp/internal/flowstore"
	"github.com/macfly-go/tp/internal/test/ledgertest"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestMain(m *testing.M) { testdb.Main(m) }

func TestReplicasShareALedgerByItsURL(t *testing.T) {
	log, _ := CaptureLog()
	for _, url := range []string{"redis://" + testdb.Redis(t).Addr, testdb.Database(t).URL()} {
		id := ledgertest.NewID()
		for _, first := range []bool{true, false} {
			ledger := Must(flowstore.OpenLedger(t.Context(), url, log))
			Equal(t, "first", ledgertest.Spend(t, ledger.Spender, id), first)
			NoError(t, ledger.Ping(t.Context()))
			ledger.Close()
			ErrorHas(t, ledger.Ping(t.Context()), "closed")
		}
	}
}

func TestNoURLIsNoLedger(t *testing.T) {
	ledger := Must(flowstore.OpenLedger(t.Context(), "", nil))
	defer ledger.Close()
	Equal(t, "spender", ledger.Spender, nil)
	NoError(t, ledger.Ping(t.Context()))
}

func TestErrorsHaveNoPassword(t *testing.T) {
	closed := testdb.FreeAddress()
	t.Setenv("PGHOST", t.TempDir()) // or a URL that is read as having no host leads to the machine's own server
	log, logged := CaptureLog()
	for url, cause := range map[string]string{
		"hunter2":                     "must begin with",
		"redis://:hunter2%@" + closed: "percent-encoded",
		"redis://:hunter2@" + closed + "/hunter2":              "not valid for Redis",
		"redis://:hunter2@" + closed + "?max_retries=-1":       "refused",
		"postgres://" + closed + "/hunter2@" + closed:          "percent-encoded",
		"postgres://" + closed + "?hunter2@" + closed:          "percent-encoded",
		"postgres://" + closed + "#hunter2@" + closed:          "percent-encoded",
		"postgres://" + closed + "?sslmode=x&password=hunter2": "not valid for PostgreSQL",
		"postgres://" + closed + "?password=hunter2@":          "percent-encoded",
		"postgres://user:a@/hunter2@" + closed:                 "percent-encoded",
		"postgres://user:hunter2@@" + closed:                   "percent-encoded",
		"postgres://" + closed + "/db?password=hunter2@":       "refused",
		"postgresql://user:hunter2@" + closed + "/db":          "refused",
	} {
		_, err := flowstore.Open(t.Context(), url, Pages, log)
		ErrorHas(t, err, cause)
		_, ledgerErr := flowstore.OpenLedger(t.Context(), url, log)
		ErrorHas(t, ledgerErr, cause)
		Lacks(t, err.Error()+ledgerErr.Error()+logged.String(), "hunter2")
	}
}

func TestAWrongPasswordIsFoundAtOnce(t *testing.T) {
	Long(t)
	log, _ := CaptureLog()
	_, err := flowstore.Open(t.Context(), "redis://nobody:hunter2@"+testdb.Redis(t).Addr, Pages, log)
	ErrorHas(t, err, "WRONGPASS")
	Lacks(t, err.Error(), "hunter2")
}
