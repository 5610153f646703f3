package tp_test

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/testkit"
	"github.com/macfly-go/tp/internal/token"
)

// The caveats of macaroon/resset and macaroon/auth are registered by the imports
// of this package's other files.

func seedHeaders() (headers []string) {
	r := rand.New(rand.NewPCG(3, 4))
	for len(headers) < 30 {
		if header := randomHeader(r); len(header) < 1500 {
			headers = append(headers, header)
		}
	}
	for header := range malformedHeaders {
		headers = append(headers, header)
	}
	return append(headers, "\ufeffAuthorization: “Bearer "+wrap(Token(), 20, "\r\n")+", a b”")
}

func expectNoControl(t *testing.T, text string) {
	t.Helper()
	if strings.ContainsFunc(text, func(r rune) bool { return r != '\n' && unicode.IsControl(r) }) {
		t.Errorf("a control character is in %q", text)
	}
}

func checkHeader(t *testing.T, text string) {
	verdict := verdictOn(t, newFirstParty(), text)
	h, err := token.Parse(text)
	if err != nil {
		expectNoControl(t, err.Error())
		Equal(t, "verdict", verdict, "invalid")
		return
	}
	clean := h.String()
	expectNoControl(t, clean)
	again, err := token.Parse(clean)
	NoError(t, err)
	Equal(t, "the clean form's clean form", again.String(), clean)
	Equal(t, "tokens", len(again.Tokens), len(h.Tokens))
	for _, parsed := range h.Tokens {
		if m := parsed.Macaroon; m != nil { // whatever we accept, the dependency can walk
			Equal(t, "third parties", len(macaroon.GetCaveats[*macaroon.Caveat3P](&m.UnsafeCaveats)), len(parsed.ThirdParties))
			_ = token.Allow(m.UnsafeCaveats.Caveats, reading{})
		}
	}
}

func FuzzHeaderText(f *testing.F) {
	for _, header := range seedHeaders() {
		f.Add(header)
	}
	f.Fuzz(checkHeader)
}

func FuzzTokenBytes(f *testing.F) {
	for _, header := range seedHeaders() {
		tokens, _ := macaroon.Parse(header)
		for _, raw := range tokens {
			f.Add(raw)
		}
	}
	f.Fuzz(func(t *testing.T, raw []byte) { checkHeader(t, "fm2_"+base64.StdEncoding.EncodeToString(raw)) })
}

func FuzzInitBody(f *testing.F) {
	fixed := make(macaroon.EncryptionKey, 32) // the same in each fuzzing process
	for _, body := range []string{initBody(Caveat(fixed, location)), "\ufeff{ \"Ticket\": \"-_\\/\\n\", \"a\": [] }", `{"ticket":"="}`} {
		f.Add(body)
	}
	server := &tp.TP{Location: location, Key: fixed}
	f.Fuzz(func(t *testing.T, body string) {
		w := callInit(server, body, func(w http.ResponseWriter, r *http.Request) { server.RespondDischarge(w, r) })
		if a := answerOf(w); (w.Code != 201 || a.Discharge == "") && (w.Code != 400 && w.Code != 413 || a.Error == "") {
			t.Errorf("got %d %s", w.Code, w.Body)
		}
	})
}

// cannedClient answers each request from a function, with no server.
func cannedClient(answer func(*http.Request) (status int, body string, header http.Header), opts ...tp.ClientOption) *tp.Client {
	return tp.NewClient(FirstParty, append(opts, tp.WithHTTP(&http.Client{Transport: roundTripFunc(func(r *http.Request) (*http.Response, error) {
		status, body, header := answer(r)
		return &http.Response{StatusCode: status, Header: header, Body: io.NopCloser(strings.NewReader(body))}, nil
	})}))...)
}

func FuzzThirdPartyAnswer(f *testing.F) {
	caveat := Caveat(key, location)
	caveat.Ticket = []byte("the same in each fuzzing process")
	header, discharge := Token(caveat), `{"discharge":"`+forgedDischarge(caveat)+`"}`
	f.Add(uint16(201), discharge, uint16(0), "", "")
	f.Add(uint16(201), `{"poll_url":"p"}`, uint16(200), discharge, "")
	f.Add(uint16(200), `{"user_interactive":{"user_url":"/u?a#b","poll_url":"//x/p"}}`, uint16(302), `{"error":"no"}`, "http://x/")
	f.Add(uint16(420), "plain\x1b", uint16(0), "", "")
	f.Fuzz(func(t *testing.T, initStatus uint16, initBody string, pollStatus uint16, pollBody, redirect string) {
		bubble(t, func(t *testing.T, _ *Network) {
			got, err := cannedClient(func(r *http.Request) (int, string, http.Header) {
				Equal(t, "scheme", r.URL.Scheme, "https")
				if r.Method == "POST" {
					return int(initStatus), initBody, http.Header{"Location": {redirect}}
				}
				return int(pollStatus), pollBody, http.Header{"Location": {redirect}}
			}, tp.WithUserURLCallback(func(_ context.Context, url string) error {
				expectNoControl(t, url)
				Equal(t, "an https page", strings.HasPrefix(url, "https://"), true)
				return nil
			})).FetchDischargeTokens(within(t, time.Second), header)
			if err != nil {
				expectNoControl(t, err.Error())
				Equal(t, "header", got, header)
				return
			}
			permissions, discharges := Must(token.Parse(got)).Classify(FirstParty)
			Equal(t, "tokens", []int{len(tokensOf(got)), len(permissions), len(discharges[string(caveat.Ticket)])}, []int{2, 1, 1})
		})
	})
}

func FuzzPrefer(f *testing.F) {
	for _, prefer := range []string{"wait=3", `a="x,y"; b, Wait = "7" ;c`, "wait=18446744073709551616", "wait=-1"} {
		f.Add(prefer)
	}
	f.Fuzz(func(t *testing.T, prefer string) {
		bubble(t, func(t *testing.T, _ *Network) {
			server, start := newTP(), time.Now()
			Equal(t, "status", callPoll(server, insert(t, server.Store), "Prefer", prefer).Code, 202)
			if held := time.Since(start); held > 25*time.Second || held > 0 && !strings.Contains(strings.ToLower(prefer), "wait") {
				t.Errorf("held for %v", held)
			}
		})
	})
}

func FuzzRetryAfter(f *testing.F) {
	f.Add("3", "")
	f.Add("Sat, 01 Jan 2000 00:00:04 GMT", "Friday, 31-Dec-99 23:59:59 GMT")
	f.Add("Fri Dec 31 23:59:59 9999", "Mon Jan  1 00:00:00 0001")
	f.Add("9223372037", "")
	header := Token(Caveat(key, location))
	f.Fuzz(func(t *testing.T, retryAfter, date string) {
		bubble(t, func(t *testing.T, _ *Network) {
			polls := 0
			_, err := cannedClient(func(r *http.Request) (int, string, http.Header) {
				if r.Method == "POST" {
					return 201, `{"poll_url":"p"}`, nil
				}
				polls++
				return 202, "", http.Header{"Retry-After": {retryAfter}, "Date": {date}}
			}, tp.WithPollingBackoff(func(time.Duration) time.Duration { return time.Second })).FetchDischargeTokens(within(t, 5*time.Second), header)
			ErrorIs(t, err, context.DeadlineExceeded)
			if polls < 2 || polls > 6 { // it may only lengthen the backoff, and the last poll still comes
				t.Errorf("%d polls", polls)
			}
		})
	})
}

func FuzzReturnTo(f *testing.F) {
	for _, value := range append(forbiddenReturns, "https://app.example.test:443/a?b#c") {
		f.Add(value)
	}
	server := &tp.TP{ReturnToOrigins: []string{"https://app.example.test"}}
	// What no browser can take for another origin, written without net/url.
	safe := regexp.MustCompile(`^(?i:https://app\.example\.test)(:|:443)?([/?#][^\\\s\pC]*)?$`)
	f.Fuzz(func(t *testing.T, value string) {
		if got, ok := returnTo(server, value); ok && !safe.MatchString(got) {
			t.Errorf("%q was allowed", got)
		}
	})
}

func FuzzPendingState(f *testing.F) {
	caveat := Caveat(key, location)
	f.Add(Must(os.ReadFile("testdata/pending-v1.json")))
	f.Add(Must(Must(cannedClient(func(*http.Request) (int, string, http.Header) {
		return 201, `{"discharge":"` + Discharge(key, caveat) + `"}`, nil
	}).Start(f.Context(), Token(caveat))).MarshalJSON()))
	client := cannedClient(func(*http.Request) (int, string, http.Header) { return 202, "", nil })
	f.Fuzz(func(t *testing.T, data []byte) {
		var p tp.Pending
		if err := p.UnmarshalJSON(data); err != nil {
			expectNoControl(t, err.Error())
			return
		}
		written, err := p.MarshalJSON()
		NoError(t, err)
		if string(written) == "null" {
			return
		}
		again := carry(t, &p)
		Equal(t, "header", again.Header(), p.Header())
		Equal(t, "a stable form", bytes.Equal(Must(carry(t, again).MarshalJSON()), Must(again.MarshalJSON())), true)
		if page, ok := p.UserURL("https://app.example.test/?a&b"); ok {
			expectNoControl(t, page)
			u, err := url.Parse(page)
			NoError(t, err)
			Equal(t, "an http page in "+string(written), u.Scheme == "http" || u.Scheme == "https", true)
		}
		if err := client.Poll(t.Context(), &p); errors.As(err, new(*tp.Error)) {
			t.Errorf("a refusal that nobody made: %v", err)
		}
	})
}
