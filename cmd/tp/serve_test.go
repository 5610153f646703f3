//go:build unix

package main_test

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/test/testdb"
	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/token"
)

const requester, reviewer = "requester@example.com", "reviewer@example.com"

// signIn opens the page in a new browser, as this person.
func signIn(idp *testidp.Provider, page string, person testidp.Object) (*visitor, string) {
	idp.SignInAs(person)
	v := newVisitor()
	return v, v.open(page)
}

// TestTheManualsWalkThrough runs that section's own commands, at a terminal.
func TestTheManualsWalkThrough(t *testing.T) {
	if _, err := exec.LookPath("script"); err != nil || runtime.GOOS != "linux" {
		Missing(t, "util-linux's script", "bsdutils")
	}
	t.Parallel()
	dir, idp, address := t.TempDir(), testidp.Start(t), testdb.FreeAddress()
	Check(os.WriteFile(filepath.Join(dir, "client-secret"), []byte("\ufeff\""+testidp.ClientSecret+"\"\r\n"), 0o600))
	_, section, _ := strings.Cut(string(Must(os.ReadFile("../../docs/cli.md"))), "## Require a sign-in and a review")
	section, _, _ = strings.Cut(section, "\n## ")
	section = strings.NewReplacer("127.0.0.1:8080", address, "https://auth.example.com", "http://"+address,
		"https://id.example.com", idp.Issuer, "-client-id tp", "-client-id "+testidp.ClientID).Replace(section)
	blocks := regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(section, -1)
	Equal(t, "blocks", len(blocks), 4)
	env := []string{"PATH=" + filepath.Dir(program()) + ":" + os.Getenv("PATH")}

	launch(t, dir, env, "sh", "-ec", blocks[0][1]).ends(success)
	launch(t, dir, env, "sh", "-ec", blocks[1][1]).await(`"serving"`)
	launch(t, dir, env, "sh", "-ec", blocks[2][1]).ends(success)
	bearer := launch(t, dir, env, "script", "-qec", "set -e\n"+blocks[3][1], "/dev/null")
	page := bearer.page()
	_, shown := signIn(idp, page, testidp.Person(reviewer, "sre"))
	Has(t, shown, "403 Forbidden")
	_, shown = signIn(idp, page, testidp.Object{"sub": "unverified", "email": requester})
	Has(t, shown, "403 Forbidden")
	asker, shown := signIn(idp, page, testidp.Person(requester, "sre"))
	Has(t, shown, "Deploy to production")
	asker.post("decision=ask&reason=hotfix")
	approver, shown := signIn(idp, page, testidp.Person(reviewer, "sre"))
	Has(t, shown, requester, "hotfix")
	approver.post("decision=approve")
	Has(t, bearer.ends(success), "The token is valid")
	Lacks(t, string(Must(os.ReadFile(filepath.Join(dir, "cache")))), `"cookies"`) // nobody is remembered by default

	h := Must(token.Parse(string(Must(os.ReadFile(filepath.Join(dir, "header"))))))
	Equal(t, "the token's days", time.Until(h.Tokens[0].NotAfter).Round(24*time.Hour), 720*time.Hour)
	Equal(t, "the discharge's life", time.Until(h.Tokens[1].NotAfter).Round(5*time.Minute), 10*time.Minute)
	Equal(t, "attestations", len(macaroon.GetCaveats[*caveats.Vouched](&h.Tokens[1].Macaroon.UnsafeCaveats)), 0)
}

func TestTheDemosCommandsWorkWhenPasted(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "it's here")
	Check(os.Mkdir(dir, 0o700))
	server := launch(t, dir, nil, program(), "serve", "-demo")
	testdb.Program(t, "curl", "curl")
	curl := server.await(`(?s)terminal:\n\n(.*?)\n\n`)
	inbox, one := server.await(`inbox at (\S+)\s`), newVisitor()
	shell := launch(t, t.TempDir(), nil, "sh", "-ec", curl)
	one.open(inbox)
	one.post("email=" + reviewer)
	var review string
	Eventually(t, "the inbox has the request", func() bool {
		review = regexp.MustCompile(`approve/[\w-]+`).FindString(one.open(inbox))
		return review != ""
	})
	Has(t, one.open(inbox+review), "DELETE /db/orders", "Rebuild the test data")
	one.post("decision=approve")
	Has(t, shell.ends(success), "It ran once, approved by "+reviewer)

	shell, one = launch(t, t.TempDir(), nil, "sh", "-ec", server.await(`(?s)run:\n\n(.*?)\n\n`)), newVisitor()
	Has(t, one.open(shell.page()), "Sign in as "+requester)
	one.post("email=" + requester)
	link := regexp.MustCompile(`href="([^"]+)"[^>]*>Switch account`).FindStringSubmatch(one.post("decision=ask&reason=trying"))
	one.open(html.UnescapeString(link[1]))
	Has(t, one.post("email="+reviewer), "trying")
	one.post("decision=approve")
	Has(t, shell.ends(success), "The token is valid")
	server.signal(syscall.SIGINT)
	server.ends(success)
	firstLine, _, _ := strings.Cut(server.stderr.String(), "\n")
	Has(t, firstLine, `"version":"`)
	Equal(t, "files left", len(Must(os.ReadDir(dir))), 0)
}

func TestTheDemoListensAtItsLocationAndUsesYourKey(t *testing.T) {
	t.Parallel()
	location := "http://" + testdb.FreeAddress()
	server := launch(t, t.TempDir(), []string{"KEY=" + base64.StdEncoding.EncodeToString(Key)}, program(), "serve", "-demo", "-location", location, "-key-env", "KEY")
	Has(t, server.await(`attenuate.*\n`), "-third-party "+location+" -key-env KEY ")
	_, err := tp.NewClient(FirstParty).Start(t.Context(), Token(Caveat(Key, location)))
	NoError(t, err)
}

// A site is replicas of tp serve with one provider and one webhook.
type site struct {
	t        *testing.T
	idp      *testidp.Provider
	location string
	env      []string
	hooked   chan map[string]any
	busy     atomic.Bool // the webhook asks for a minute's pause
}

var oldKey = macaroon.NewEncryptionKey()

func newSite(t *testing.T, location string) *site {
	s := &site{t: t, idp: testidp.Start(t), location: location, hooked: make(chan map[string]any, 10)}
	hook := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if s.busy.Load() {
			w.Header().Set("Retry-After", "60")
			w.WriteHeader(http.StatusTooManyRequests)
			return
		}
		var message map[string]any
		Check(json.Unmarshal(Must(io.ReadAll(r.Body)), &message))
		s.hooked <- message
	}))
	t.Cleanup(hook.Close)
	s.env = []string{
		"KEY=" + base64.StdEncoding.EncodeToString(Key), "OLD=" + base64.StdEncoding.EncodeToString(oldKey),
		"SECRET=" + testidp.ClientSecret, "HOOK=" + hook.URL + "/hooks/hunter2",
	}
	return s
}

func (s *site) start(address string, args ...string) *process {
	return launch(s.t, s.t.TempDir(), s.env, program(), append([]string{
		"serve", "-listen", address, "-location", s.location, "-key-env", "KEY", "-old-key-env", "OLD", "-notify-env", "HOOK", "-stop-delay", "0",
		"-issuer", s.idp.Issuer, "-client-id", testidp.ClientID, "-client-secret-env", "SECRET",
	}, args...)...)
}

// ask starts a review, and returns the way to finish it.
func (s *site) ask() (page string, finish func() string) {
	client := tp.NewClient(FirstParty)
	pending := Must(client.Start(s.t.Context(), Token(Caveat(oldKey, s.location, &caveats.Review{Emails: []string{reviewer}}))))
	page, _ = pending.UserURL("")
	asker, _ := signIn(s.idp, page, testidp.Person(requester))
	Has(s.t, asker.post("decision=ask&reason=because"), "200 OK")
	message := <-s.hooked
	Equal(s.t, "notice", []any{message["State"], message["URL"], message["Reason"]}, []any{"waiting", page, "because"})
	return page, func() string {
		approver, _ := signIn(s.idp, page, testidp.Person(reviewer))
		Has(s.t, approver.post("decision=approve"), "200 OK")
		NoError(s.t, client.Resume(s.t.Context(), pending))
		Equal(s.t, "notice", (<-s.hooked)["State"], "approved")
		return pending.Header()
	}
}

func TestALocationWithAPath(t *testing.T) {
	t.Parallel()
	for name, strip := range map[string]string{"kept": "", "stripped": "/auth"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			address := testdb.FreeAddress()
			proxy := httptest.NewServer(http.StripPrefix(strip, Buffered(httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: address}))))
			defer proxy.Close()
			s := newSite(t, proxy.URL+"/auth/")
			server := s.start(address, "-attest", "-valid-for", "20m", "-review-time", "3h")
			server.await(`"serving"`)
			Has(t, newVisitor().open(s.location+"healthz"), "200 OK")
			page, finish := s.ask()
			Has(t, page, proxy.URL+"/auth/approve/")
			discharge := Must(token.Parse(finish())).Tokens[1]
			Equal(t, "life", time.Until(discharge.NotAfter).Round(5*time.Minute), 20*time.Minute)
			Equal(t, "attestations", macaroon.GetCaveats[*caveats.Vouched](&discharge.Macaroon.UnsafeCaveats),
				[]*caveats.Vouched{{ID: "id-" + requester, Email: requester, ApprovedBy: []string{"id-" + reviewer}}})

			server.signal(syscall.SIGTERM)
			Equal(t, "standard output", server.ends(success), "")
			log := server.stderr.String()
			Has(t, log, `/approve/{secret}"`, `/poll/{secret}"`, `/login"`, `"status":201`)
			Lacks(t, log, path.Base(page), "hunter2", "code=", "fm2_", testidp.ClientSecret)
			for line := range strings.Lines(log) {
				Equal(t, "is JSON: "+line, json.Valid([]byte(line)), true)
			}
		})
	}
}

func TestProviderFlagsRememberingAndTheRateLimit(t *testing.T) {
	t.Parallel()
	address := testdb.FreeAddress()
	s := newSite(t, "http://"+address)
	s.start(address, "-remember", "8h", "-return-to", s.idp.Issuer, "-scope", "extra", "-groups-claim", "roles",
		"-keep-group", "dev", "-claim", "hd=example.com", "-trust-email").await(`"serving"`)
	ticket := func(group string) string {
		return Token(Caveat(Key, s.location, &caveats.User{Emails: []string{requester}}, &caveats.Group{Names: []string{group}}))
	}
	client := tp.NewClient(FirstParty, tp.WithHTTP(&newVisitor().http))
	pending := Must(client.Start(t.Context(), ticket("dev")))
	page, _ := pending.UserURL(s.idp.Issuer + "/back")
	person := testidp.Object{"sub": "1", "email": requester, "roles": []string{"dev", "ops"}, "hd": "example.org"}
	_, shown := signIn(s.idp, page, person)
	Has(t, shown, "403 Forbidden")
	person["hd"] = "example.com"
	v, _ := signIn(s.idp, page, person)
	v.post("decision=approve")
	Equal(t, "where it ends", v.at, s.idp.Issuer+"/back")
	Has(t, strings.Join(s.idp.Requests(), "\n"), "+extra")
	NoError(t, client.Resume(t.Context(), pending))
	Equal(t, "remembered", Must(client.Start(t.Context(), ticket("dev"))).Done(), true)
	Equal(t, "served for a group that was not kept", Must(client.Start(t.Context(), ticket("ops"))).Done(), false)

	body, started := InitBody(Caveat(Key, s.location)), 0
	for ; started < 100; started++ {
		answer := Must(http.Post(s.location+tp.InitPath, "application/json", strings.NewReader(body)))
		Check(answer.Body.Close())
		if answer.StatusCode == http.StatusTooManyRequests && answer.Header.Get("Retry-After") != "" {
			break
		}
	}
	Equal(t, "limited near 30 flows", 30 <= started && started < 100, true)
}

func TestNewSignInRulesForgetRememberedClients(t *testing.T) {
	t.Parallel()
	address := testdb.FreeAddress()
	s := newSite(t, "http://"+address)
	client := tp.NewClient(FirstParty, tp.WithHTTP(&newVisitor().http))
	for i, step := range []struct {
		flags      []string
		remembered bool
	}{
		{nil, false}, {[]string{"-valid-for", "2h"}, true}, {[]string{"-trust-email"}, false}, {[]string{"-claim", "hd=a"}, false},
		{[]string{"-keep-group", "a"}, false}, {[]string{"-groups-claim", "a"}, false}, {[]string{"-issuer", testidp.Start(t).Issuer}, false},
	} {
		server := s.start(address, append(step.flags, "-remember", "8h")...)
		server.await(`"serving"`)
		pending := Must(client.Start(t.Context(), Token(Caveat(Key, s.location))))
		Equal(t, fmt.Sprint("remembered with ", step.flags), pending.Done(), step.remembered)
		if page, _ := pending.UserURL(""); i == 0 {
			v, _ := signIn(s.idp, page, testidp.Person(requester))
			v.post("decision=approve")
			NoError(t, client.Resume(t.Context(), pending))
		}
		server.signal(syscall.SIGTERM)
		server.ends(success)
	}
}

func TestAStopDeliversWhatTheWebhookHadRefused(t *testing.T) {
	t.Parallel()
	address := testdb.FreeAddress()
	s := newSite(t, "http://"+address)
	s.busy.Store(true)
	server := s.start(address, "-review-time", "3h")
	server.await(`"serving"`)
	page, _ := Must(tp.NewClient(FirstParty).Start(t.Context(), Token(Caveat(Key, s.location, &caveats.Review{Emails: []string{reviewer}})))).UserURL("")
	asker, _ := signIn(s.idp, page, testidp.Person(requester))
	asker.post("decision=ask&reason=because")
	server.await("will be sent again")
	s.busy.Store(false)
	server.signal(syscall.SIGTERM)
	server.ends(success)
	if len(s.hooked) != 1 {
		t.Fatalf("got %d messages, want 1", len(s.hooked))
	}
	deadline := Must(time.Parse(time.RFC3339, (<-s.hooked)["Deadline"].(string)))
	Equal(t, "time to review", time.Until(deadline).Round(time.Hour), 3*time.Hour)
}

func TestAWrongProviderStopsTheServer(t *testing.T) {
	t.Parallel()
	s := newSite(t, "http://localhost")
	for _, c := range [][4]string{
		{"-client-secret-env", "KEY", "exit status 2", "-client-secret-env: the provider refuses"},
		{"-issuer", s.idp.Issuer + "/typo", "exit status 2", "-issuer: "},
		{"-issuer", "http://" + testdb.FreeAddress(), "exit status 1", "-issuer: the provider cannot be reached"},
	} {
		server := s.start("127.0.0.1:0", c[0], c[1])
		server.ends(c[2])
		Has(t, server.stderr.String(), c[3])
	}
}

func TestASharedStoreOutlastsAReplicaAndAnOutage(t *testing.T) {
	Long(t)
	for name, open := range map[string]func(*testing.T) (*testdb.Server, string){
		"redis":    func(t *testing.T) (*testdb.Server, string) { db := testdb.Redis(t); return db, "redis://" + db.Addr },
		"postgres": func(t *testing.T) (*testdb.Server, string) { db := testdb.Postgres(t); return db, db.URL() },
	} {
		t.Run(name, func(t *testing.T) {
			db, storeURL := open(t)
			address := testdb.FreeAddress()
			s := newSite(t, "http://"+address)
			s.env = append(s.env, "STORE="+storeURL)
			first := s.start(address, "-store-env", "STORE")
			first.await(`"serving"`)
			_, finish := s.ask()
			first.signal(syscall.SIGTERM)
			first.ends(success)
			second := s.start(address, "-store-env", "STORE")
			second.await(`"serving"`)
			NoError(t, Verify(finish()))

			healthy := func() bool { return strings.HasPrefix(newVisitor().open(s.location+"/healthz"), "200") }
			db.Crash()
			Equal(t, "healthy with no store", healthy(), false)
			db.Start()
			Eventually(t, "it is healthy again", healthy)
			for line := range strings.Lines(second.stderr.String()) {
				Equal(t, "is JSON: "+line, json.Valid([]byte(line)), true)
			}
		})
	}
}
