package integration_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	reference "github.com/superfly/macaroon/tp"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// baseServer and baseClient are the API that both packages have.
type baseServer interface {
	InitRequestMiddleware(http.Handler) http.Handler
	UserRequestMiddleware(http.Handler) http.Handler
	HandlePollRequest(http.ResponseWriter, *http.Request)
	RespondDischarge(http.ResponseWriter, *http.Request, ...macaroon.Caveat)
	RespondError(http.ResponseWriter, *http.Request, int, string)
	RespondPoll(http.ResponseWriter, *http.Request) string
	RespondUserInteractive(http.ResponseWriter, *http.Request) string
	DischargePoll(context.Context, string, ...macaroon.Caveat) error
	AbortPoll(context.Context, string, string) error
	DischargeUserInteractive(context.Context, string, ...macaroon.Caveat) error
	AbortUserInteractive(context.Context, string, string) error
}

type baseClient interface {
	NeedsDischarge(string) (bool, error)
	FetchDischargeTokens(context.Context, string) (string, error)
}

type callback = func(context.Context, string) error

func quickly(time.Duration) time.Duration { return time.Millisecond }

func ourServer(location string) baseServer {
	return &tp.TP{Location: location, Key: Key, Store: Must(tp.NewMemoryStore(Pages, 10))}
}

func referenceServer(location string) baseServer {
	return &reference.TP{Location: location, Key: Key, Store: Must(reference.NewMemoryStore(reference.PrefixMunger(Pages), 10))}
}

func ourClient(location string, cb callback) baseClient {
	return tp.NewClient(FirstParty, tp.WithBearerAuthentication(location, "me"), tp.WithPollingBackoff(quickly), tp.WithUserURLCallback(cb))
}

func referenceClient(location string, cb callback) baseClient {
	return reference.NewClient(FirstParty,
		reference.WithBearerAuthentication(location, "me"), reference.WithPollingBackoff(quickly), reference.WithUserURLCallback(cb))
}

func TestInteroperation(t *testing.T) {
	for _, path := range []string{"", "/some/path"} {
		for _, flow := range []string{"immediate", "poll", "visit", "immediate refusal", "poll refusal", "visit refusal"} {
			t.Run("our client "+flow+path, func(t *testing.T) { interoperate(t, ourClient, referenceServer, path, flow) })
			t.Run("our server "+flow+path, func(t *testing.T) { interoperate(t, referenceClient, ourServer, path, flow) })
		}
	}
}

func interoperate(t *testing.T, newClient func(string, callback) baseClient, newServer func(string) baseServer, path, flow string) {
	const reason = "not today"
	ctx, valid := Within(t, time.Minute), Window(-time.Minute, time.Hour)
	flow, refused := strings.CutSuffix(flow, " refusal")
	mux := http.NewServeMux()
	s := httptest.NewServer(mux)
	defer s.Close()
	server := newServer(s.URL + path)

	// A flow is decided only once a poll has found it undecided.
	decide := make(chan func() error, 1)
	mux.Handle(path+tp.InitPath, server.InitRequestMiddleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		Equal(t, "credential", r.Header.Get("Authorization"), "Bearer me")
		respond, discharge, abort := server.RespondPoll, server.DischargePoll, server.AbortPoll
		switch {
		case flow == "immediate" && refused:
			server.RespondError(w, r, 420, reason)
			return
		case flow == "immediate":
			server.RespondDischarge(w, r, valid)
			return
		case flow == "visit":
			respond, discharge, abort = server.RespondUserInteractive, server.DischargeUserInteractive, server.AbortUserInteractive
		}
		secret := respond(w, r)
		decide <- func() error {
			if refused {
				return abort(ctx, secret, reason)
			}
			return discharge(ctx, secret, valid)
		}
	})))
	mux.HandleFunc(path+tp.PollPathPrefix, func(w http.ResponseWriter, r *http.Request) {
		server.HandlePollRequest(w, r)
		select {
		case decide := <-decide:
			Check(decide())
		default:
		}
	})
	mux.Handle(string(Pages), server.UserRequestMiddleware(Respond(200, "")))

	visited := false
	client := newClient(s.URL+path, func(_ context.Context, userURL string) error {
		resp := Must(s.Client().Get(s.URL + strings.TrimPrefix(userURL, s.URL)))
		visited = resp.StatusCode == 200
		return resp.Body.Close()
	})
	token := Header(Token(Caveat(Key, s.URL+path)))
	Equal(t, "needs before", Must(client.NeedsDischarge(token)), true)
	header, err := client.FetchDischargeTokens(ctx, token)
	Equal(t, "visited", visited, flow == "visit")
	if refused {
		ErrorHas(t, err, reason)
		return
	}
	NoError(t, err)
	NoError(t, Verify(header))
	Equal(t, "needs after", Must(client.NeedsDischarge(header)), false)
}
