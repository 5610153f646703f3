//go:build unix

package main_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/test/testdb"
	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// What takes a key's touch is in browsertest.

func onLocalhost(address string) string {
	return "http://" + strings.Replace(address, "127.0.0.1", "localhost", 1)
}

func emptyRoster(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "people")
	Check(os.WriteFile(path, nil, 0o600))
	return path
}

func TestTheRostersFaultsAreLoggedOnce(t *testing.T) {
	t.Parallel()
	address, people := testdb.FreeAddress(), emptyRoster(t)
	s := newSite(t, onLocalhost(address)+"/auth")
	server := launch(t, t.TempDir(), s.env, program(), "serve", "-listen", address, "-location", s.location, "-key-env", "KEY", "-people-file", people, "-remember", "1h", "-sign-in-for", "5m")
	server.await(`"serving"`)
	Has(t, newVisitor().open(server.await(`to enrol.*"url":"([^"]+)`)), "200 OK", "Enrol a passkey")
	use := func() {
		for range 3 {
			Must(tp.NewClient(FirstParty).Start(t.Context(), Token(Caveat(Key, s.location))))
		}
	}
	Check(os.WriteFile(people, []byte("# people\nhunter2\n"+reviewer+" tpkey1aa\n"), 0o600))
	use()
	Check(os.Remove(people))
	use()
	server.signal(syscall.SIGKILL)
	server.ends("signal: killed")
	for _, message := range []string{"line 2: it does not begin", "line 3: the key was cut short", "the roster cannot be read"} {
		Equal(t, message, strings.Count(server.stderr.String(), message), 1)
	}
	Lacks(t, server.stderr.String(), "hunter2")
}

func TestPasskeysBesideAProvider(t *testing.T) {
	t.Parallel()
	address := testdb.FreeAddress()
	s := newSite(t, onLocalhost(address))
	s.start(address, "-people-file", emptyRoster(t)).await(`"serving"`)
	page, _ := Must(tp.NewClient(FirstParty).Start(t.Context(), Token(Caveat(Key, s.location, &caveats.Presence{Passkey: true})))).UserURL("")
	v, shown := signIn(s.idp, page, testidp.Person(requester))
	Has(t, shown, requester)
	Has(t, v.post("decision=approve"), `<main class="confirm">`)
	Has(t, v.open(s.location+"/passkey/"), `<main class="enrol">`)
}

func TestTheDemoKeepsTheAddressThatItWasGiven(t *testing.T) {
	t.Parallel()
	address := testdb.FreeAddress()
	server := launch(t, t.TempDir(), nil, program(), "serve", "-demo", "-listen", address)
	Has(t, server.await(`(?s)Serving.*try a passkey.*\n`), "-third-party http://"+address+" ", "on localhost")
}

func TestAClientIsNotRememberedFromTheDemoToPasskeys(t *testing.T) {
	t.Parallel()
	address, people := testdb.FreeAddress(), emptyRoster(t)
	s := newSite(t, onLocalhost(address))
	client := tp.NewClient(FirstParty, tp.WithHTTP(&newVisitor().http))
	for i, step := range []struct{ demo, remembered bool }{{true, false}, {true, true}, {false, false}} {
		server := launch(t, t.TempDir(), s.env, program(), "serve", fmt.Sprint("-demo=", step.demo),
			"-listen", address, "-location", s.location, "-key-env", "KEY", "-people-file", people, "-remember", "1h", "-stop-delay", "0")
		server.await(`"serving"`)
		pending := Must(client.Start(t.Context(), Token(Caveat(Key, s.location))))
		Equal(t, fmt.Sprint("remembered at step ", i), pending.Done(), step.remembered)
		if page, _ := pending.UserURL(""); i == 0 {
			v := newVisitor()
			v.open(page)
			v.post("email=" + requester)
			v.post("decision=approve")
			NoError(t, client.Resume(t.Context(), pending))
		}
		server.signal(syscall.SIGTERM)
		server.ends(success)
	}
}
