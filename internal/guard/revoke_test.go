package guard_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/superfly/macaroon/bundle"
	"github.com/superfly/macaroon/resset"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/guard"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/token"
)

type listFunc func(id string) (bool, error)

func (f listFunc) Revoked(_ context.Context, id string) (bool, error) { return f(id) }

func idOf(text string) string {
	return Must(token.Parse(text)).Tokens[0].Macaroon.Nonce.UUID().String()
}

func TestRevocations(t *testing.T) {
	guard.EmptyCache()
	caveat := Caveat(Key, Location)
	parent := mint(caveat)
	held := text(parent)
	attenuated, other, refusing := text(extend(parent, read)), Token(), Token(write)
	good, spare, narrow := Discharge(Key, caveat), Discharge(Key, caveat), Discharge(Key, caveat, write)
	stale := Discharge(Key, caveat, Window(-2*time.Hour, -time.Hour))
	for name, c := range map[string]struct{ header, revoked, before, after string }{
		"a token":                          {Header(held, good), held, "ok", "invalid"},
		"the token that it came from":      {Header(attenuated, good), held, "ok", "invalid"},
		"a token with no discharge":        {held, held, "discharge", "invalid"},
		"a token that forbids":             {refusing, refusing, "forbidden", "invalid"},
		"a token beside another":           {Header(held, good, other), held, "ok", "ok"},
		"a token beside one that forbids":  {Header(refusing, other), other, "ok", "forbidden"},
		"a discharge":                      {Header(held, good), good, "ok", "discharge"},
		"a discharge beside a good one":    {Header(held, good, spare), good, "ok", "ok"},
		"a discharge after a good one":     {Header(held, spare, good), good, "ok", "ok"},
		"a discharge beside a stale one":   {Header(held, good, stale), good, "ok", "discharge"},
		"a discharge beside a forged one":  {Header(held, good, ForgedDischarge(caveat)), good, "ok", "discharge"},
		"a discharge beside a narrow one":  {Header(held, good, narrow), good, "ok", "forbidden"},
		"a narrow discharge beside a good": {Header(held, narrow, good), narrow, "forbidden", "ok"},
		"a discharge that tokens share":    {Header(held, attenuated, good), good, "ok", "discharge"},
	} {
		for _, cacheFor := range []time.Duration{0, time.Hour} {
			fp := &tp.FirstParty{Location: FirstParty, Verifier: signatures, CacheFor: cacheFor}
			verdicts{name + ", with no list": {c.header, c.before}}.check(t, fp)
			revoked := list{idOf(c.revoked): true}
			fp.Revocations = revoked
			for range 2 {
				verdicts{name + ", revoked": {c.header, c.after}}.check(t, fp)
				clear(revoked)
				verdicts{name + ", lifted": {c.header, c.before}}.check(t, fp)
				revoked[idOf(c.revoked)] = true
			}
		}
	}
}

func TestListThatFailsLetsNobodyIn(t *testing.T) {
	guard.EmptyCache()
	caveat := Caveat(Key, Location)
	held, discharge, unknown := Token(caveat), Discharge(Key, caveat), ""
	log, logged := CaptureLog()
	fp := &tp.FirstParty{Location: FirstParty, Verifier: signatures, CacheFor: time.Hour, Log: log}
	fp.Revocations = listFunc(func(id string) (bool, error) {
		if id == unknown {
			return false, errors.New("the disk is gone")
		}
		return false, nil
	})
	verdicts{"at first": {Header(held, discharge), "ok"}}.check(t, fp)
	for _, unknown = range []string{idOf(held), idOf(discharge)} {
		verdicts{"later": {Header(held, discharge), "503 Service Unavailable"}}.check(t, fp)
	}
	Has(t, logged.String(), "what is revoked", "the disk is gone")

	fp.Revocations = listFunc(nil)
	verdicts{"a nil list": {Token(), "500 Internal Server Error"}}.check(t, fp)
}

func TestListIsAskedLittle(t *testing.T) {
	guard.EmptyCache()
	asked := 0
	fp := &tp.FirstParty{Location: FirstParty, Verifier: signatures, CacheFor: time.Hour}
	fp.Revocations = listFunc(func(string) (bool, error) { asked++; return false, nil })
	expect := func(what, header string, want int) {
		t.Helper()
		VerdictOn(t, fp, header)
		asked = 0
		VerdictOn(t, fp, header)
		Equal(t, what, asked, want)
	}
	expect("a forged token", forged(), 0)
	expect("twenty tokens", Header(several(20, func() string { return Token() })...), 1)
	expect("a shared discharge", Header(sharing(20, 1, true)...), 1)
}

// The right answer comes from a first party that keeps nothing, for a header that
// it has not seen. Who gets in, and with what, is also as if the revoked macaroons
// had not been sent.
func TestCachedVerificationsAgreeWithFreshOnes(t *testing.T) {
	guard.EmptyCache()
	Bubble(t, func(t *testing.T, _ *Network) {
		r, revoked := rand.New(rand.NewPCG(7, 8)), list{}
		headers := several(40, func() string { return randomHeader(r) })
		first := func(v bundle.Verifier, cacheFor time.Duration) *tp.FirstParty {
			return &tp.FirstParty{Location: FirstParty, Verifier: v, Leeway: time.Minute, CacheFor: cacheFor, Revocations: revoked}
		}
		keeping := []*tp.FirstParty{first(signatures, time.Hour), first(signatures, 50*time.Second), first(vandal{}, time.Hour), first(signatures, 0)}
		listless := &tp.FirstParty{Location: FirstParty, Verifier: signatures, Leeway: time.Minute}
		statuses, stopped := map[string]int{}, 0
		for range 25 {
			for _, header := range headers {
				parts := Must(token.Parse(header)).Tokens
				if id := idOf(parts[r.IntN(len(parts))].Text); r.IntN(2) == 0 {
					revoked[id] = r.IntN(3) == 0
				}
				action, unseen := []resset.Action{resset.ActionRead, resset.ActionWrite}[r.IntN(2)], fmt.Sprint(",fo1_", r.Uint64())
				want := answerTo(first(signatures, 0), action, header+unseen)
				statuses[want[:3]]++

				rest := token.Header{Tokens: slices.DeleteFunc(parts, func(p token.Token) bool { return revoked[idOf(p.Text)] })}
				if without := answerTo(listless, action, rest.String()+unseen); strings.HasPrefix(without, "200") || strings.HasPrefix(want, "200") {
					Equal(t, "the answer without what is revoked", without, want)
				} else if strings.HasPrefix(answerTo(listless, action, header), "200") {
					stopped++
				}
				var requests sync.WaitGroup
				for _, fp := range slices.Concat(keeping, keeping) {
					requests.Go(func() { Equal(t, "answer", answerTo(fp, action, header), want) })
				}
				requests.Wait()
			}
			time.Sleep(time.Duration(r.IntN(25)) * time.Second)
		}
		for _, status := range []string{"200", "401", "403"} {
			Equal(t, "many answers of "+status, statuses[status] >= 100, true)
		}
		Equal(t, "many stopped by the list", stopped >= 30, true)
	})
}
