package exchange_test

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/token"
)

func FuzzThirdPartyAnswer(f *testing.F) {
	caveat := Caveat(Key, Location)
	caveat.Ticket = []byte("the same in each fuzzing process")
	header, discharge := Token(caveat), `{"discharge":"`+ForgedDischarge(caveat)+`"}`
	f.Add(uint16(201), discharge, uint16(0), "", "")
	f.Add(uint16(201), `{"poll_url":"p"}`, uint16(200), discharge, "")
	f.Add(uint16(200), `{"user_interactive":{"user_url":"/u?a#b","poll_url":"//x/p"}}`, uint16(302), `{"error":"no"}`, "http://x/")
	f.Add(uint16(420), "plain\x1b", uint16(0), "", "")
	f.Fuzz(func(t *testing.T, initStatus uint16, InitBody string, pollStatus uint16, pollBody, redirect string) {
		Bubble(t, func(t *testing.T, _ *Network) {
			got, err := CannedClient(func(r *http.Request) (int, string, http.Header) {
				Equal(t, "scheme", r.URL.Scheme, "https")
				if r.Method == "POST" {
					return int(initStatus), InitBody, http.Header{"Location": {redirect}}
				}
				return int(pollStatus), pollBody, http.Header{"Location": {redirect}}
			}, tp.WithUserURLCallback(func(_ context.Context, url string) error {
				ExpectNoControl(t, url)
				Equal(t, "an https page", strings.HasPrefix(url, "https://"), true)
				return nil
			})).FetchDischargeTokens(Within(t, time.Second), header)
			if err != nil {
				ExpectNoControl(t, err.Error())
				Equal(t, "header", got, header)
				return
			}
			permissions, discharges := Must(token.Parse(got)).Classify(FirstParty)
			Equal(t, "tokens", []int{len(TokensOf(got)), len(permissions), len(discharges[string(caveat.Ticket)])}, []int{2, 1, 1})
		})
	})
}

func FuzzRetryAfter(f *testing.F) {
	f.Add("3", "")
	f.Add("Sat, 01 Jan 2000 00:00:04 GMT", "Friday, 31-Dec-99 23:59:59 GMT")
	f.Add("Fri Dec 31 23:59:59 9999", "Mon Jan  1 00:00:00 0001")
	f.Add("9223372037", "")
	header := Token(Caveat(Key, Location))
	f.Fuzz(func(t *testing.T, retryAfter, date string) {
		Bubble(t, func(t *testing.T, _ *Network) {
			polls := 0
			_, err := CannedClient(func(r *http.Request) (int, string, http.Header) {
				if r.Method == "POST" {
					return 201, `{"poll_url":"p"}`, nil
				}
				polls++
				return 202, "", http.Header{"Retry-After": {retryAfter}, "Date": {date}}
			}, tp.WithPollingBackoff(func(time.Duration) time.Duration { return time.Second })).FetchDischargeTokens(Within(t, 5*time.Second), header)
			ErrorIs(t, err, context.DeadlineExceeded)
			if polls < 2 || polls > 6 { // it may only lengthen the backoff, and the last poll still comes
				t.Errorf("%d polls", polls)
			}
		})
	})
}
