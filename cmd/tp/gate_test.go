//go:build unix

package main_test

import (
	"encoding/base64"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/test/ledgertest"
	"github.com/macfly-go/tp/internal/test/testdb"
	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/wire"
)

// An upstream notes each request. One for /slow is answered only once release is closed.
type upstream struct {
	url              string
	got              Recorder[string]
	arrived, release chan struct{}
}

func newUpstream(t *testing.T) *upstream {
	u := &upstream{arrived: make(chan struct{}, 1), release: make(chan struct{})}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		u.got.Add(strings.Join([]string{r.Method, r.RequestURI, r.Header.Get("Authorization"), r.Header.Get("X-Tp-Caller"), r.Header.Get("X-Tp-Approved-By")}, " "))
		if r.URL.Path == "/slow" {
			u.arrived <- struct{}{}
			select {
			case <-u.release:
			case <-r.Context().Done():
			}
		}
		_, _ = io.WriteString(w, "it ran")
	}))
	t.Cleanup(server.Close)
	u.url = server.URL
	return u
}

func TestTheManualsGate(t *testing.T) {
	testdb.Program(t, "curl", "curl")
	t.Parallel()
	dir, db, address, thirdAddress := t.TempDir(), newUpstream(t), testdb.FreeAddress(), testdb.FreeAddress()
	s := newSite(t, "http://"+thirdAddress)
	third := s.start(thirdAddress)
	third.await(`"serving"`)
	Check(os.WriteFile(filepath.Join(dir, "shared.key"), []byte(base64.StdEncoding.EncodeToString(Key)), 0o600))
	page := strings.NewReplacer("-wait 25s", "-wait 1s", "127.0.0.1:8090", address, "https://db.example.com", "http://"+address, "http://127.0.0.1:5984", db.url,
		"https://auth.example.com", s.location).Replace(Documented("../../docs/gate.md", `(?s)(.*)`))
	blocks := regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(page, -1)
	Equal(t, "blocks", len(blocks), 4)
	shell := func(script string) *process {
		return launch(t, dir, []string{"PATH=" + filepath.Dir(program()) + ":" + os.Getenv("PATH"), "CI=true", "DB_AUTH=Bearer hunter2"}, "sh", "-ec", script)
	}

	gate := shell(blocks[0][1])
	gate.await(`"serving"`)
	shell(blocks[1][1]).ends(success)
	approve := func(link string) {
		approver, shown := signIn(s.idp, link, testidp.Person(reviewer))
		Has(t, shown, "DELETE /db/orders", "nightly-job", "Rebuild the test data")
		approver.post("decision=approve")
	}
	const arrival = "DELETE /db/orders Bearer hunter2 nightly-job id-" + reviewer

	job := shell(blocks[2][1])
	gate.await(`"status":503`)
	Equal(t, "arrivals while it is held", len(db.got.All()), 0)
	notice := (<-s.hooked)["text"].(string)
	Has(t, notice, "DELETE /db/orders", "nightly-job", "Rebuild the test data")
	link := regexp.MustCompile(s.location + `/[\w/-]+`).FindString(notice)
	approve(link)
	Has(t, job.ends(success), "has not run", link, "it ran")
	Equal(t, "arrivals", db.got.All(), []string{arrival})
	admitted := gate.await(`(.*"status":200.*)\n`)
	Has(t, admitted, `"caller":"nightly-job"`, `"approved_by":["id-`+reviewer+`"]`, `"route":"/db/orders"`)
	Has(t, third.stderr.String(), regexp.MustCompile(`"approval":("[^"]+")`).FindStringSubmatch(admitted)[1]) // the two records meet

	job = shell(blocks[3][1])
	approve(job.await(`Reviewers can answer at (\S+)\s`))
	Equal(t, "the job's output", job.ends(success), "it ran")
	drop, _, _ := strings.Cut(blocks[3][1], "\n")
	const again = "\n" + `drop -i -H "Approval: $(cat approval)"`
	Has(t, shell(drop+again).ends(success), "409 Conflict", "has been used")
	Has(t, shell(strings.Replace(drop, "/orders", "/users", 1)+again).ends(success), "403 Forbidden", "for another request", "tp discharge")
	Equal(t, "arrivals", db.got.All(), []string{arrival, arrival})

	gate.await(`"error":"this approval has been used`)
	Has(t, gate.stderr.String(), `"version":"`)
	Lacks(t, gate.stderr.String(), "fm2_", "hunter2", path.Base(link))
}

// A post is replicas of tp gate before one upstream. The test plays the third party.
type post struct {
	*testing.T
	*upstream
	dir, token, body string
	env              []string
}

func newPost(t *testing.T) *post {
	encode := base64.StdEncoding.EncodeToString
	return &post{t, newUpstream(t), t.TempDir(), mintFor("job"), "", []string{"ROOT=" + encode(SigningKey), "SHARED=" + encode(Key)}}
}

func mintFor(keyID string) string {
	return Header(Must(Must(macaroon.New([]byte(keyID), FirstParty, SigningKey)).String()))
}

type replica struct {
	*process
	*post
	address string
}

func (p *post) start(args ...string) replica {
	started := launch(p.T, p.dir, p.env, program(), append([]string{
		"gate", "-listen", "127.0.0.1:0", "-location", FirstParty, "-upstream", p.url, "-key-env", "ROOT",
		"-third-party", Location, "-shared-key-env", "SHARED", "-approver", reviewer, "-stop-delay", "0",
	}, args...)...)
	return replica{started, p, started.await(`"listen":"([^"]+)"`)}
}

// call returns the status and the body, or zero and the error.
func (r replica) call(method, target, approval string) (int, string) {
	request := Must(http.NewRequest(method, "http://"+r.address+target, strings.NewReader(r.body)))
	request.Close, request.Header = true, http.Header{"Authorization": {r.token}, "Approval": {approval}, "If-Match": {`"v1"`}}
	answer, err := http.DefaultTransport.RoundTrip(request)
	if err != nil {
		return 0, err.Error()
	}
	defer func() { _ = answer.Body.Close() }()
	return answer.StatusCode, string(Must(io.ReadAll(answer.Body)))
}

func (r replica) expect(method, target, approval string, status int, says ...string) string {
	r.Helper()
	got, body := r.call(method, target, approval)
	Equal(r.T, "the status of "+method+" "+target+", with "+body[:min(len(body), 100)], got, status)
	Has(r.T, body, says...)
	return body
}

// ask returns the approval of a DELETE, and the conditions of its ticket.
func (r replica) ask(target string) (string, *macaroon.CaveatSet) {
	r.Helper()
	var challenge wire.Challenge
	NoError(r.T, json.Unmarshal([]byte(r.expect("DELETE", target, "", 403)), &challenge))
	ticket := macaroon.GetCaveats[*macaroon.Caveat3P](&first(challenge.Token).UnsafeCaveats)[0]
	conditions, _, err := macaroon.DischargeTicket(Key, Location, ticket.Ticket)
	NoError(r.T, err)
	return Header(challenge.Token, Discharge(Key, ticket, &caveats.Vouched{ApprovedBy: []string{"ops"}})), macaroon.NewCaveatSet(conditions...)
}

func (r replica) approve(target string) string {
	r.Helper()
	approval, _ := r.ask(target)
	return approval
}

func first(header string) *macaroon.Macaroon {
	return Must(macaroon.Decode(Must(macaroon.Parse(header))[0]))
}

func TestWhoCallsAGate(t *testing.T) {
	t.Parallel()
	p := newPost(t)
	Check(os.WriteFile(filepath.Join(p.dir, "rules"), []byte("# Never.\nrefuse /admin\n"), 0o600))
	gate := p.start("-rules-file", "rules", "-passkey", "-pass", "POST /search", "-hold", "/secrets")
	gate.expect("GET", "/db", "", 200)
	gate.expect("POST", "/search", "", 200)
	gate.expect("GET", "/secrets", "", 403, "needs approval")
	gate.expect("GET", "/admin", "", 403, "line 2 (refuse /admin)")
	// A request's line may be written after its answer, so the lines come in any order.
	for route, rule := range map[string]string{"/db": "default", "/search": "pass POST /search", "/secrets": "hold /secrets", "/admin": "line 2 (refuse /admin)"} {
		gate.await(regexp.QuoteMeta(`"route":"` + route + `","rule":"` + rule + `"`))
	}
	jobs, conditions := gate.ask("/db")
	Equal(t, "detail", macaroon.GetCaveats[*caveats.Action](conditions)[0].Detail, `If-Match: "v1"`)

	p.token = mintFor(requester)
	_, conditions = gate.ask("/db")
	Equal(t, "who asks", macaroon.GetCaveats[*caveats.Requester](conditions), []*caveats.Requester{{ID: requester, Email: requester}})
	Equal(t, "presence", macaroon.GetCaveats[*caveats.Presence](conditions), []*caveats.Presence{{Passkey: true}})
	gate.expect("DELETE", "/db", jobs, 403, "another request or caller")

	for _, keyID := range []string{"default", "", "a\nb"} {
		p.token = mintFor(keyID)
		gate.expect("GET", "/db", "", 403, "-key-id")
	}
	forged := Must(Must(macaroon.New([]byte("admin"), FirstParty, macaroon.NewSigningKey())).String())
	for _, p.token = range []string{"", Header(forged), jobs} {
		gate.expect("GET", "/db", "", 401)
	}
	gate.await(`"error":"[^\n]*"status":401`)
	gate.expect("GET", "/.well-known/macfly/healthz", "", 200, "ok")
	p.token = Header(forged, TokensOf(mintFor("job"))[0])
	gate.expect("GET", "/last", "", 200)
	Equal(t, "arrivals", p.got.All(), []string{"GET /db  job ", "POST /search  job ", "GET /last  job "})
}

func TestAGatesLogHasNoSecret(t *testing.T) {
	t.Parallel()
	p, hungUp := newPost(t), make(chan struct{})
	echo := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer close(hungUp)
		connection, _, err := http.NewResponseController(w).Hijack()
		Check(err)
		defer func() { _ = connection.Close() }()
		_, _ = io.WriteString(connection, "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok, you sent "+r.Header.Get("Authorization"))
		_, _ = io.Copy(io.Discard, connection) // until the gate has met the stray bytes
	}))
	t.Cleanup(echo.Close)
	p.url, p.env = echo.URL, append(p.env, "AUTH=Bearer hunter2")
	gate := p.start("-upstream-auth-env", "AUTH")
	gate.expect("GET", "/t/"+url.QueryEscape("fm2_AAAAAAAA+BBBB/CCCC==,fm2_DDDDDDDD"), "", http.StatusOK)
	<-hungUp
	gate.signal(syscall.SIGTERM)
	gate.ends(success)
	Has(t, gate.stderr.String(), `"route":"/t/[redacted]"`)
	Lacks(t, gate.stderr.String(), "hunter2")
}

func TestTheUpstreamsCredentialIsReadAgain(t *testing.T) {
	t.Parallel()
	p := newPost(t)
	file := filepath.Join(p.dir, "credential")
	Check(os.WriteFile(file, []byte("Bearer first\n"), 0o600))
	gate := p.start("-upstream-auth-file", file)
	sent := func() string {
		gate.expect("GET", "/db", "", 200)
		return p.got.All()[len(p.got.All())-1]
	}
	Has(t, sent(), "Bearer first")
	Check(os.WriteFile(file, []byte("Bearer second\r\n"), 0o600))
	Eventually(t, "the new one is sent", func() bool { return strings.Contains(sent(), "Bearer second") })
	Check(os.Remove(file))
	Eventually(t, "it warns", func() bool { return sent() != "" && strings.Contains(gate.stderr.String(), "-upstream-auth-file") })
	Has(t, sent(), "Bearer second")
}

func TestRotatingAGatesKeys(t *testing.T) {
	t.Parallel()
	p, encode := newPost(t), base64.StdEncoding.EncodeToString
	p.env = append(p.env, "STORE=redis://"+testdb.Redis(t).Addr, "NEW_ROOT="+encode(macaroon.NewSigningKey()), "NEW_SHARED="+encode(macaroon.NewEncryptionKey()))
	approval := p.start("-store-env", "STORE").approve("/db")
	rotated := func(flags ...string) replica {
		return p.start(append(flags, "-store-env", "STORE", "-key-env", "NEW_ROOT", "-shared-key-env", "NEW_SHARED")...)
	}
	rotated("-old-shared-key-env", "SHARED").expect("DELETE", "/db", approval, 401)
	rotated("-old-key-env", "ROOT").expect("DELETE", "/db", approval, 403)
	gate := rotated("-old-key-env", "ROOT", "-old-shared-key-env", "SHARED")
	gate.expect("DELETE", "/db", approval, 200)
	gate.expect("DELETE", "/db", approval, 409)
}

func TestAGatesLimits(t *testing.T) {
	t.Parallel()
	gate := newPost(t).start("-lifetime", "72h", "-upstream-timeout", "50ms", "-max-body", "3")
	_, conditions := gate.ask("/db")
	ends := time.Unix(macaroon.GetCaveats[*macaroon.ValidityWindow](conditions)[0].NotAfter, 0)
	Equal(t, "the lifetime", time.Until(ends).Round(time.Hour), 72*time.Hour)
	gate.expect("GET", "/slow", "", 504, "may have run")
	gate.body = "four"
	gate.expect("PUT", "/db", "", 413, "3 bytes")
}

func TestALineRevokesAToken(t *testing.T) {
	t.Parallel()
	p := newPost(t)
	file := filepath.Join(p.dir, "revoked")
	write := func(text string) { Check(os.WriteFile(file, []byte(text), 0o600)) }
	write("")
	gate := p.start("-revoked-file", file)
	becomes := func(want int) {
		t.Helper()
		Eventually(t, http.StatusText(want), func() bool { status, _ := gate.call("GET", "/db", ""); return status == want })
	}
	gate.expect("GET", "/db", "", 200)
	approval := gate.approve("/db")
	write("no ID\n")
	becomes(503)
	write(first(approval).Nonce.UUID().String())
	becomes(200)
	gate.expect("DELETE", "/db", approval, 403, "has been revoked")
	gate.await(`"error":"approval (` + first(approval).Nonce.UUID().String() + `) has been revoked[^\n]*"level":"info"`)
	write(first(p.token).Nonce.UUID().String() + "\n")
	becomes(401)
	Check(os.Remove(file))
	becomes(503)
	gate.await(`("level":"error")[^\n]*"msg":"request"[^\n]*"status":503`)
}

func TestAGateThatStopsFinishesWhatItSpent(t *testing.T) {
	t.Parallel()
	p := newPost(t)
	gate := p.start()
	slow, unused := gate.approve("/slow"), gate.approve("/db")
	var caller sync.WaitGroup
	caller.Go(func() { gate.expect("DELETE", "/slow", slow, 200, "it ran") })
	<-p.arrived
	gate.signal(syscall.SIGTERM)
	gate.await(`"stopping"`)
	close(p.release)
	caller.Wait()
	gate.ends(success)

	restarted := p.start() // with no memory of what was spent
	restarted.expect("DELETE", "/slow", slow, 403, "before a restart")
	restarted.expect("DELETE", "/db", unused, 403, "before a restart")
}

func TestReplicasRunAnApprovalOnce(t *testing.T) {
	t.Parallel()
	for name, open := range map[string]func(*testing.T) (*testdb.Server, string){
		"redis":    func(t *testing.T) (*testdb.Server, string) { db := testdb.Redis(t); return db, "redis://" + db.Addr },
		"postgres": func(t *testing.T) (*testdb.Server, string) { db := testdb.Postgres(t); return db, db.URL() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db, storeURL := open(t)
			p, relay := newPost(t), ledgertest.NewRelay(t, db.Addr)
			p.env = append(p.env, "STORE="+strings.Replace(storeURL, db.Addr, relay.Addr, 1))
			gates := []replica{p.start("-store-env", "STORE"), p.start("-store-env", "STORE")}
			runs := func(target string) int { return strings.Count(strings.Join(p.got.All(), "\n"), " "+target+" ") }

			approval, start := gates[0].approve("/race"), make(chan struct{})
			var callers sync.WaitGroup
			var statuses Recorder[int]
			for i := range 50 {
				callers.Go(func() {
					<-start
					status, _ := gates[i%2].call("DELETE", "/race", approval)
					statuses.Add(status)
				})
			}
			close(start)
			callers.Wait()
			counts := map[int]int{}
			for _, status := range statuses.All() {
				counts[status]++
			}
			Equal(t, "answers to 50 racing uses", counts, map[int]int{200: 1, 409: 49})

			approval = gates[0].approve("/lost")
			relay.LoseAnswerTo(first(approval).Nonce.UUID().String())
			status, _ := gates[0].call("DELETE", "/lost", approval)
			Equal(t, "runs, and the status", []int{runs("/lost"), status}, map[string][]int{"redis": {1, 200}, "postgres": {0, 503}}[name]) // only go-redis retries
			lost := runs("/lost")
			Equal(t, "answers lost", relay.Lost.Load(), 1)
			gates[1].expect("DELETE", "/lost", approval, 409)

			approval = gates[0].approve("/outage")
			relay.Down.Store(true)
			gates[0].expect("DELETE", "/outage", approval, 503, "did not run")
			gates[0].expect("GET", "/db", "", 200)
			Equal(t, "runs with no ledger", runs("/outage"), 0)
			relay.Down.Store(false)
			Eventually(t, "the ledger is back", func() bool { status, _ := gates[1].call("DELETE", "/outage", approval); return status == 200 })
			gates[1].expect("DELETE", "/outage", approval, 409)

			approval = gates[1].approve("/slow")
			callers.Go(func() { gates[1].expect("DELETE", "/slow", approval, 0) })
			<-p.arrived
			gates[1].signal(syscall.SIGKILL)
			callers.Wait()
			p.start("-store-env", "STORE").expect("DELETE", "/slow", approval, 409)

			Equal(t, "runs", []int{runs("/race"), runs("/lost"), runs("/outage"), runs("/slow")}, []int{1, lost, 1, 1})
		})
	}
}

func TestAJobAsksInCI(t *testing.T) {
	t.Parallel()
	dir, address := t.TempDir(), testdb.FreeAddress()
	s := newSite(t, "http://"+address)
	s.start(address).await(`"serving"`)
	env := append(s.env, "CI=true", "TOKEN="+Token())
	header := launch(t, dir, env, program(), "attenuate", "-token-env", "TOKEN", "-key-env", "KEY", "-third-party", s.location,
		"-requester", requester, "-approver", requester, "-approver", reviewer).ends(success)
	ask := func(timeout string) *process {
		return launch(t, dir, append(env, "HEADER="+header), program(), "discharge", "-token-env", "HEADER", "-reason", "Release 1.2", "-timeout", timeout)
	}
	const link = `Reviewers can answer at (\S+)\s`

	job := ask("1m")
	own, _ := signIn(s.idp, job.await(link), testidp.Person(requester))
	own.post("decision=approve")
	objector, shown := signIn(s.idp, job.await(link), testidp.Person(reviewer))
	Has(t, shown, "Release 1.2")
	objector.post("decision=deny&reason=not+on+a+Friday")
	job.ends("exit status 3")
	_, denial, _ := strings.Cut(job.stderr.String(), "refused: ")
	Has(t, denial, reviewer, "not on a Friday")
	Lacks(t, job.stderr.String(), "HTTP")

	job = ask("1m")
	approver, _ := signIn(s.idp, job.await(link), testidp.Person(reviewer))
	approver.post("decision=approve")
	NoError(t, Verify(job.ends(success)))

	job = ask("1s")
	job.ends("exit status 4")
	Has(t, job.stderr.String(), "timed out after 1s")
}
