//go:build unix

package main_test

import (
	"context"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"html"
	"net/http/httptest"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/test/testdb"
	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/pgstore"
)

// askFor has a ticket's Requester ask the group sre, and returns the review's link.
func askFor(t *testing.T, location, summary string, options ...tp.ClientOption) (link string) {
	client := tp.NewClient(FirstParty, append(options, tp.WithReviewURLCallback(func(_ context.Context, url string) { link = url }))...)
	Must(client.Start(tp.ContextWithReason(t.Context(), "a private reason"), Token(Caveat(Key, location,
		&caveats.Requester{ID: "nightly-job", Email: requester}, &caveats.Review{Emails: []string{reviewer}, Groups: []string{"site-reliability"}},
		&caveats.Action{Service: "https://db.example.com", Summary: summary, Detail: "a private detail"}))))
	return link
}

// awaitPage opens the URL until its page has the text, since the inbox is written in the background.
func (v *visitor) awaitPage(t *testing.T, url, text string) (page string) {
	t.Helper()
	Eventually(t, "the page says "+text, func() bool { page = v.open(url); return strings.Contains(page, text) })
	return page
}

// A sharedStore is a database that allows just what the manual of release eb03075 gave.
type sharedStore struct {
	url         string
	dump        func() string
	expireFlows func()
}

func releasedRedis(t *testing.T) sharedStore {
	server := testdb.Redis(t, testdb.ReleasedACL, "rdbcompression no")
	admin := server.Client(t)
	return sharedStore{
		url: "redis://tp:PASSWORD@" + server.Addr,
		dump: func() (all string) {
			for _, key := range Must(admin.Keys(t.Context(), "*").Result()) {
				all += key + admin.Dump(t.Context(), key).Val()
			}
			return all
		},
		expireFlows: func() {
			Check(admin.Del(t.Context(), Must(admin.Keys(t.Context(), "tp:flow:[A-Z2-7]*").Result())...).Err())
		},
	}
}

func releasedPostgres(t *testing.T) (store sharedStore, upgrade func()) {
	server := testdb.Postgres(t)
	admin := server.Pool(t)
	run := func(sql string) func() { return func() { Must(admin.Exec(t.Context(), sql)) } }
	run(Must(pgstore.Schema()) + `REVOKE CREATE ON SCHEMA public FROM PUBLIC; CREATE ROLE tp LOGIN; GRANT SELECT, INSERT, UPDATE, DELETE ON tp_flows TO tp`)()
	return sharedStore{
		url: server.URL() + "&user=tp",
		dump: func() string {
			return string(Must(exec.Command(testdb.PostgresProgram(t, "pg_dump"), server.URL()).Output()))
		},
		expireFlows: run(`DELETE FROM tp_flows`),
	}, run(Documented("../../docs/stores.md", "(?s)## Upgrade.*?```sql\n(.*?)```"))
}

func TestTheInboxWithReleasedPermissions(t *testing.T) {
	t.Parallel()
	t.Run("redis", func(t *testing.T) {
		t.Parallel()
		testRollingRestart(t, releasedRedis(t))
	})
	t.Run("postgres", func(t *testing.T) {
		t.Parallel()
		store, upgrade := releasedPostgres(t)
		address := testdb.FreeAddress()
		s := newSite(t, "http://"+address)
		s.env = append(s.env, "STORE="+store.url)
		server := s.start(address, "-store-env", "STORE")
		server.await(`"serving"`)
		Has(t, server.await(`.*"warning".*no inbox.*`), "permission denied", "tp_flows_kv", "docs/stores.md")
		_, finish := s.ask()
		NoError(t, Verify(finish()))
		Has(t, newVisitor().open(s.location+"/"), "404")

		upgrade()
		testRollingRestart(t, store)
	})
}

// testRollingRestart replaces the replica after each change. It also reads dumps of the store.
func testRollingRestart(t *testing.T, store sharedStore) {
	address := testdb.FreeAddress()
	s := newSite(t, "http://"+address)
	s.env = append(s.env, "STORE="+store.url)
	var server *process
	restart := func() {
		if server != nil {
			server.signal(syscall.SIGTERM)
			server.ends(success)
			Lacks(t, server.stderr.String(), "inbox")
		}
		server = s.start(address, "-store-env", "STORE")
		server.await(`"serving"`)
	}
	restart()
	denied, waiting := askFor(t, s.location, "DELETE /db/orders"), askFor(t, s.location, "DELETE /db/invoices")
	restart()
	v, shown := signIn(s.idp, s.location+"/", testidp.Person(reviewer))
	Has(t, shown, "<title>2 waiting for you", denied, waiting)
	expectNothingInTheClear := func() {
		dump := store.dump()
		Equal(t, "the dump has the reviews", len(dump) > 4000, true)
		for _, private := range []string{path.Base(denied)[17:], path.Base(waiting)[17:], address, "example.com", "nightly-job", "site-reliability", "/db/", "a private"} {
			if strings.Contains(dump, private) || strings.Contains(dump, hex.EncodeToString([]byte(private))) {
				t.Errorf("the dump has %q", private)
			}
		}
	}
	expectNothingInTheClear()
	v.open(denied)
	v.post("decision=deny&reason=a+private+denial")
	restart()
	Has(t, v.open(s.location+"/"), "<title>1 waiting for you", ">Denied<")

	// The flow holds its client's answer in the clear, and that says who denied and why.
	store.expireFlows()
	expectNothingInTheClear()
	restart()
	Has(t, v.open(denied), "200 OK", "It was denied at", "DELETE /db/orders", "a private denial")
}

func TestTheDemoHasAnInboxOverTLS(t *testing.T) {
	t.Parallel()
	dir, trusted := t.TempDir(), httptest.NewTLSServer(nil) // for its certificate, and a client that trusts that
	trusted.Close()
	pair := trusted.TLS.Certificates[0]
	Check(os.WriteFile(filepath.Join(dir, "cert"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]}), 0o600))
	Check(os.WriteFile(filepath.Join(dir, "key"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(pair.PrivateKey))}), 0o600))
	server := launch(t, dir, []string{"KEY=" + base64.StdEncoding.EncodeToString(Key)}, program(),
		"serve", "-demo", "-listen", "127.0.0.1:0", "-key-env", "KEY", "-history", "2s", "-tls-cert-file", "cert", "-tls-key-file", "key")
	inbox := server.await(`inbox at (https://\S+/)\s`)
	link := askFor(t, strings.TrimSuffix(inbox, "/"), "DELETE /db/orders", tp.WithHTTP(trusted.Client()))

	v := newVisitor()
	v.http.Transport, v.http.Timeout = trusted.Client().Transport, time.Minute
	v.open(inbox)
	v.post("email=" + reviewer)
	v.awaitPage(t, inbox, "1 waiting for you")
	v.open(link)
	v.post("decision=approve")
	Eventually(t, "the history forgets it", func() bool { return !strings.Contains(v.open(inbox), link) })

	v.at = html.UnescapeString(regexp.MustCompile(`action="([^"]+)"`).FindStringSubmatch(v.open(inbox))[1])
	v.post("")
	Has(t, v.open(inbox), "Demo sign-in")
}
