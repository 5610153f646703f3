package guard_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

const outage = "503 Service Unavailable"

func TestTokenThatDoesNotParseIsLeftOut(t *testing.T) {
	caveat := Caveat(Key, Location)
	token, discharge := Token(caveat), Discharge(Key, caveat)
	bad := []string{HugeLengthToken, EmptyWrapperToken, "TOKEN=" + token, "fm2_!", "naïve"}
	for n := 1; n < len(strings.TrimRight(token, "=")); n += 7 {
		bad = append(bad, token[:n])
	}
	for _, bad := range bad {
		verdicts{
			"before":    {Header(bad, token, discharge), "ok"},
			"after":     {Header(token, discharge, bad), "ok"},
			"forbidden": {Header(bad, Token(write)), "forbidden"},
			"alone":     {Header(bad, discharge), "invalid"},
		}.check(t, NewFirstParty())
	}

	fp := NewFirstParty()
	log, logged := CaptureLog()
	fp.Log = log
	Equal(t, "a discharge cut short", VerdictOn(t, fp, Header(token, discharge[:60])), "discharge")
	Has(t, logged.String(), "token 2", "truncated", "a discharge is missing")
}

func TestEveryAuthorizationLineIsRead(t *testing.T) {
	caveat := Caveat(Key, Location)
	h := Guarded(NewFirstParty(), Respond(200, ""))
	split := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Header["Authorization"] = []string{Header(Token(caveat)), Header(Discharge(Key, caveat))}
		h.ServeHTTP(w, r)
	})
	Equal(t, "status", Call(split, "GET", "/", "").Code, 200)
}

func TestOnlyTheExactLocationIsOurs(t *testing.T) {
	for _, location := range []string{FirstParty + "/", FirstParty + ".evil.test", FirstParty[:len(FirstParty)-1], strings.ToUpper(FirstParty), ""} {
		token := text(Must(macaroon.New(KeyID, location, SigningKey)))
		Equal(t, "at "+location, VerdictOn(t, NewFirstParty(), token), "invalid")
	}
}

func TestEveryCaveatAndTicketCounts(t *testing.T) {
	caveats, discharges := thirdParties(3)
	token := Token(caveats...)
	stale := Discharge(Key, caveats[0].(*macaroon.Caveat3P), Window(-2*time.Hour, -time.Hour))
	now := Window(-time.Hour, time.Hour)
	verdicts{
		"all":                         {Header(token, discharges[2], discharges[0], discharges[1]), "ok"},
		"first missing":               {Header(token, discharges[1], discharges[2]), "discharge"},
		"last missing":                {Header(token, discharges[0], discharges[1]), "discharge"},
		"first stale":                 {Header(token, stale, discharges[1], discharges[2]), "discharge"},
		"first refuses":               {Token(write, now, read), "forbidden"},
		"last refuses":                {Token(read, now, write), "forbidden"},
		"unknown":                     {Token(unknown("\x00")), "forbidden"},
		"stale, and an older forgery": {Header(token, text(extend(Must(macaroon.New(TicketOf(stale), Location, SigningKey)), Window(-4*time.Hour, -3*time.Hour))), stale, discharges[1], discharges[2]), "discharge"},
		"not yet":                     {Token(Window(time.Hour, 2*time.Hour)), "invalid"},
	}.check(t, NewFirstParty())
}

// Verifiers that are remote, or careless, may report no windows at all.
func TestWindowsHoldWhateverTheVerifierReports(t *testing.T) {
	caveat := Caveat(Key, Location)
	verdicts{
		"current":          {Header(Token(caveat), Discharge(Key, caveat)), "ok"},
		"expired token":    {Token(Window(-2*time.Hour, -time.Hour)), "invalid"},
		"no discharge":     {Token(caveat), "discharge"},
		"late discharge":   {Header(Token(caveat), Discharge(Key, caveat, Window(-2*time.Hour, -time.Hour))), "discharge"},
		"early discharge":  {Header(Token(caveat), Discharge(Key, caveat, Window(time.Hour, 2*time.Hour))), "discharge"},
		"a wrapped window": {Token(ifPresent(Window(-2*time.Hour, -time.Hour))), "invalid"},
	}.check(t, withVerifier(func(_ context.Context, permission bundle.Macaroon, _ []bundle.Macaroon) bundle.VerificationResult {
		return &bundle.VerifiedMacaroon{UnverifiedMacaroon: permission.Unverified(), Caveats: macaroon.NewCaveatSet()}
	}))
}

func TestBoundDischarges(t *testing.T) {
	caveat := Caveat(Key, Location)
	m := mint(caveat)
	parent, toParent := text(m), bindingTo(m)
	child, toChild := text(extend(m, read)), bindingTo(m)
	toOther := bindingTo(mint(caveat))
	bound := func(caveats ...macaroon.Caveat) string { return text(vouch(caveat, caveats...)) }
	impostor := extend(Must(macaroon.New(KeyID, FirstParty, macaroon.NewSigningKey())), caveat)
	second := Caveat(Key, Location+"/2")
	verdicts{
		"to it":                      {Header(parent, bound(toParent)), "ok"},
		"to what it came from":       {Header(child, bound(toParent)), "ok"},
		"to both":                    {Header(child, bound(toParent, toChild)), "ok"},
		"to a narrower token":        {Header(parent, bound(toChild)), "discharge"},
		"to another":                 {Header(parent, bound(toOther)), "discharge"},
		"to it and another":          {Header(parent, bound(toParent, toOther)), "discharge"},
		"to another and it":          {Header(parent, bound(toOther, toParent)), "discharge"},
		"to another, and stale":      {Header(parent, bound(toOther, Window(-2*time.Hour, -time.Hour))), "discharge"},
		"to another, beside a stale": {Header(parent, bound(toOther), bound(Window(-2*time.Hour, -time.Hour))), "discharge"},
		"to another, of two tickets": {Header(Token(caveat, second), bound(toOther), Discharge(Key, second)), "discharge"},
		"to another, beside its own": {Header(append(several(100, func() string { return bound(toOther) }), parent, bound(toParent))...), "ok"},
		"beside a forged one":        {Header(parent, bound(toOther), ForgedDischarge(caveat)), "invalid"},
		"to a forged token":          {Header(text(impostor), bound(bindingTo(impostor))), "invalid"},
	}.check(t, NewFirstParty())
}

func TestVerifierErrors(t *testing.T) {
	refused := &net.OpError{Op: "dial", Net: "tcp", Err: errors.New("connection refused")}
	for err, want := range map[error]string{
		refused:                             outage,
		&url.Error{Op: "Get", Err: refused}: outage,
		context.DeadlineExceeded:            outage,
		os.ErrDeadlineExceeded:              outage,
		context.Canceled:                    outage,
		tp.ErrStoreUnavailable:              outage,
		tp.ErrDischargeRequired:             "discharge",
		tp.ErrNotFound:                      "invalid",
		errors.New("revoked"):               "invalid",
	} {
		token, caveat := Token(), Caveat(Key, Location)
		for _, err := range []error{err, fmt.Errorf("keys: %w", err), errors.Join(errors.New("and"), err)} {
			cases := verdicts{
				err.Error():                     {token, want},
				err.Error() + ", beside a good": {Header(token, Token()), "ok"},
			}
			if want != "invalid" {
				cases[err.Error()+", beside others"] = struct{ header, want string }{Header(forged(), Token(write), Token(caveat), token), want}
			}
			cases.check(t, failing(map[string]error{token: err}))
		}
	}
}

func TestOutageKeepsItsCauseForTheLog(t *testing.T) {
	token := Token()
	fp := failing(map[string]error{token: fmt.Errorf("db.internal: %w", tp.ErrStoreUnavailable)})
	log, logged := CaptureLog()
	fp.Log = log
	w := Call(Guarded(fp, Respond(200, "")), "GET", "/", "", "Authorization", token)
	Equal(t, "answer", []any{w.Code, w.Header().Get("Retry-After"), w.Header().Get("WWW-Authenticate")}, []any{503, "1", ""})
	Lacks(t, w.Body.String(), "db.internal")
	Has(t, logged.String(), "db.internal", "level=error", "503")
}

func TestLogHasNoToken(t *testing.T) {
	token := Token()
	fp := failing(map[string]error{token: errors.New("no key for " + token + "\n\x1b[2J" + strings.Repeat("x", 5000))})
	log, logged := CaptureLog()
	fp.Log = log
	Equal(t, "verdict", VerdictOn(t, fp, token), "invalid")
	Has(t, logged.String(), "no key for [redacted]", "level=info")
	Lacks(t, logged.String(), token[4:20], `\x1b`, strings.Repeat("x", 600))
}

func TestMalformedResultsLetNobodyIn(t *testing.T) {
	for _, result := range []bundle.VerificationResult{
		(*bundle.VerifiedMacaroon)(nil), &bundle.VerifiedMacaroon{}, (*bundle.FailedMacaroon)(nil), &bundle.FailedMacaroon{},
	} {
		fp := withVerifier(func(context.Context, bundle.Macaroon, []bundle.Macaroon) bundle.VerificationResult { return result })
		fp.Log, _ = CaptureLog()
		Equal(t, "verdict", VerdictOn(t, fp, Token()), "invalid")
	}
}

func TestHandlerRunsOnlyWhenGranted(t *testing.T) {
	down := Token()
	h := Guarded(failing(map[string]error{down: tp.ErrStoreUnavailable}), func(http.ResponseWriter, *http.Request) { t.Error("the handler ran") })
	for header, want := range map[string]int{"": 401, Token(write): 403, Token(Caveat(Key, Location)): 401, down: 503} {
		Equal(t, "status", Call(h, "GET", "/", "", "Authorization", header).Code, want)
	}
}

func TestLeeway(t *testing.T) {
	Bubble(t, func(t *testing.T, _ *Network) {
		caveat, second := Caveat(Key, Location), Caveat(Key, Location+"/2")
		with := func(caveats ...macaroon.Caveat) string {
			return Header(Token(caveat), Discharge(Key, caveat, caveats...))
		}
		early := Window(time.Minute, time.Hour)
		header := with(early)
		fp := NewFirstParty()
		for _, fp.Leeway = range []time.Duration{0, -time.Hour} {
			verdicts{"none": {header, "discharge"}, "on time": {with(Window(0, time.Hour)), "ok"}}.check(t, fp)
		}
		fp.Leeway = time.Minute
		verdicts{
			"at its end":              {header, "ok"},
			"past its end":            {with(Window(61*time.Second, time.Hour)), "discharge"},
			"wrapped":                 {with(ifPresent(ifPresent(early))), "ok"},
			"two discharges":          {Header(Token(caveat, second), Discharge(Key, caveat, early), Discharge(Key, second, Window(time.Second, time.Hour))), "ok"},
			"expiring now":            {with(Window(-time.Hour, 0)), "ok"},
			"just expired":            {with(Window(-time.Hour, -time.Second)), "discharge"},
			"that, beside a live one": {with(Window(-time.Hour, -time.Second)) + "," + Discharge(Key, caveat), "ok"},
			"never valid":             {with(Window(30*time.Second, 20*time.Second)), "discharge"},
			"other caveats":           {with(early, write), "forbidden"},
			"an early token":          {Token(Window(time.Second, time.Hour)), "invalid"},
			"both early":              {Header(Token(early, caveat), Discharge(Key, caveat, early)), "invalid"},
			"early and forged":        {Header(forged(caveat), Discharge(Key, caveat, early)), "invalid"},
			"a token that ends":       {Header(Token(Window(0, time.Second), caveat), Discharge(Key, caveat, early)), "ok"},
		}.check(t, fp)
		Equal(t, "what the handler sees", caveatsSeen(fp, header), []macaroon.Caveat{early})

		fp.Leeway = 0
		Equal(t, "once it is withdrawn", VerdictOn(t, fp, header), "discharge")
	})
}

func caveatsSeen(fp *tp.FirstParty, header string) (seen []macaroon.Caveat) {
	Call(Guarded(fp, func(_ http.ResponseWriter, r *http.Request) { seen = Must(tp.VerifiedCaveats(r)).Caveats }), "GET", "/", "", "Authorization", header)
	return seen
}

// A pointed access is one whose nil pointer would allow everything.
type pointed struct{ fault error }

func (*pointed) Now() time.Time { return time.Now() }
func (p *pointed) Validate() error {
	if p == nil {
		return nil
	}
	return p.fault
}

func TestAccessMustBeSound(t *testing.T) {
	for access, want := range map[*pointed]int{nil: 500, {}: 200, {macaroon.ErrInvalidAccess}: 403} {
		h := NewFirstParty().Require(func(*http.Request) macaroon.Access { return access })(Respond(200, ""))
		Equal(t, "status", Call(h, "GET", "/", "", "Authorization", Token()).Code, want)
	}
	for _, verifier := range []bundle.Verifier{(*bundle.VerificationCache)(nil), bundle.KeyResolver(nil)} {
		Equal(t, "a nil verifier", VerdictOn(t, &tp.FirstParty{Location: FirstParty, Verifier: verifier}, Token()), "500 Internal Server Error")
	}
}

// A postdated access happens two hours from now.
type postdated struct{ Clock }

func (postdated) Now() time.Time { return time.Now().Add(2 * time.Hour) }

func TestTheAccessGivesTheTime(t *testing.T) {
	h := NewFirstParty().Require(func(*http.Request) macaroon.Access { return postdated{} })(Respond(200, ""))
	for token, want := range map[string]int{Token(Window(time.Hour, 3*time.Hour)): 200, Token(Window(0, time.Hour)): 401} {
		Equal(t, "status", Call(h, "GET", "/", "", "Authorization", token).Code, want)
	}
}

func TestRequestKeepsItsContext(t *testing.T) {
	type key struct{}
	ctx, cancel := context.WithCancel(context.WithValue(t.Context(), key{}, "kept"))
	cancel()
	var seen []any
	note := func(ctx context.Context) { seen = append(seen, ctx.Value(key{}), ctx.Err()) }
	h := Guarded(withVerifier(func(ctx context.Context, permission bundle.Macaroon, discharges []bundle.Macaroon) bundle.VerificationResult {
		note(ctx)
		return signatures.VerifyOne(ctx, permission, discharges)
	}), func(_ http.ResponseWriter, r *http.Request) { note(r.Context()) })
	Call(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { h.ServeHTTP(w, r.WithContext(ctx)) }), "GET", "/", "", "Authorization", Token())
	Equal(t, "verifier, then handler", seen, []any{"kept", context.Canceled, "kept", context.Canceled})
}
