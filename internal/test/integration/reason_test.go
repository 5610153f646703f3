package integration_test

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestTheReferencesClientAsksAsAProgram(t *testing.T) {
	links := make(chan string, 2)
	page := &approval.Page{
		TP: NewTP(), Describe: approval.Describe, Caveats: approval.ValidFor(time.Hour),
		Identify: func(*http.Request) (*approval.Visitor, error) {
			return &approval.Visitor{ID: "ops", Access: &caveats.Person{Email: "ops@example.com"}}, nil
		},
		Notify: func(_ context.Context, r approval.Request) error { links <- r.URL; return nil },
	}
	handler := page.Handler()
	server := httptest.NewServer(handler)
	defer server.Close()
	page.TP.Location = server.URL
	go func() {
		Call(handler, "POST", <-links, "decision=approve", "Content-Type", "application/x-www-form-urlencoded", "Sec-Fetch-Site", "same-origin")
	}()
	token := Token(Caveat(Key, server.URL, &caveats.Requester{ID: "job"}, &caveats.Review{Emails: []string{"ops@example.com"}}))
	header, err := referenceClient(server.URL, nil).FetchDischargeTokens(Within(t, time.Minute), Header(token))
	NoError(t, err)
	NoError(t, Verify(header))
}

func TestAReasonOnTheWire(t *testing.T) {
	var bodies Recorder[string]
	var theirs baseServer
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body := string(Must(io.ReadAll(r.Body)))
		bodies.Add(body)
		r.Body = io.NopCloser(strings.NewReader(body))
		theirs.InitRequestMiddleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { theirs.RespondDischarge(w, r) })).ServeHTTP(w, r)
	}))
	defer server.Close()
	theirs = referenceServer(server.URL)
	fetch := func(reason string) (string, error) {
		return tp.NewClient(FirstParty).FetchDischargeTokens(tp.ContextWithReason(t.Context(), reason), Token(Caveat(Key, server.URL)))
	}
	longest := strings.Repeat("理", 500)
	for _, reason := range []string{longest, ""} {
		NoError(t, Verify(Must(fetch(reason)))) // the reference does not mind
	}
	_, err := fetch(longest + "由")
	ErrorHas(t, err, "500")
	Equal(t, "init requests", bodies.Count(), 2)
	Has(t, bodies.All()[0], `"reason":"`+longest+`"`)
	Lacks(t, bodies.All()[1], `"reason"`)
}

func TestAReviewURLIsShownOnceIfItIsAPage(t *testing.T) {
	for given, want := range map[string][]string{
		"/approve/a": {Location + "/approve/a"}, "https://other.example.test/a": {"https://other.example.test/a"}, "": nil, "javascript:alert(1)": nil,
	} {
		Subtest(t, given, func(t *testing.T, n *Network) {
			caveat := Caveat(Key, Location)
			var requests Recorder[*http.Request]
			n.Handle(Location, Script(&requests, Respond(201, `{"poll_url":"/poll","review_url":"`+given+`"}`), Undecided, Undecided, DischargeFor(caveat)))
			var shown Recorder[string]
			MustFetch(t, NewClient(n, tp.WithReviewURLCallback(func(_ context.Context, url string) { shown.Add(url) })), Token(caveat))
			Equal(t, "links", shown.All(), want)
		})
	}
}
