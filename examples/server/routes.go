package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
)

const dischargeLifetime = 15 * time.Minute

func routes(third *tp.TP) (*http.ServeMux, error) {
	// Two cookies with two keys: a remembered client must not pass for a person.
	people, err := newSessions(third, "person")
	if err != nil {
		return nil, err
	}
	clients, err := newSessions(third, "client")
	if err != nil {
		return nil, err
	}

	onInit := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if user, ok := clients.user(r); ok && tp.ClearCaveats(r, accessOf(user)) == nil {
			third.RespondDischarge(w, r, caveatsFor(user)...)
			return
		}
		third.RespondUserInteractive(w, r)
	})
	page := &approval.Page{
		TP: third,
		Identify: func(r *http.Request) (*approval.Visitor, error) {
			user, ok := people.user(r)
			if !ok {
				return nil, nil
			}
			return &approval.Visitor{ID: fmt.Sprint(user), Name: fmt.Sprint("demo user ", user), Access: accessOf(user)}, nil
		},
		LoginURL: func(pageURL string) string { return "/login?next=" + url.QueryEscape(pageURL) },
		Describe: func(*http.Request, *approval.Visitor) (string, error) {
			return "Let an application use the demo API as you, and renew that for an hour without asking again.", nil
		},
		Caveats: func(_ *http.Request, v *approval.Visitor) ([]macaroon.Caveat, error) {
			user, err := strconv.ParseUint(v.ID, 10, 64)
			return caveatsFor(user), err
		},
	}

	mux := http.NewServeMux()
	mux.Handle("/", third.Handler(onInit, page))
	mux.Handle(tp.PollPathPrefix, rememberClient(third, clients))
	mux.Handle("/login", login(third.Location, people))
	return mux, nil
}

// accessOf is what a ticket's caveats, such as auth.ConfineUser, are asked about.
func accessOf(user uint64) macaroon.Access {
	return &auth.DischargeRequest{Flyio: []*auth.FlyioAuth{{UserID: user}}, Expiry: time.Now().Add(dischargeLifetime)}
}

// caveatsFor limits a discharge's life, and attests to who approved it.
func caveatsFor(user uint64) []macaroon.Caveat {
	return []macaroon.Caveat{validFor(dischargeLifetime), (*auth.FlyioUserID)(&user)}
}

func validFor(d time.Duration) *macaroon.ValidityWindow {
	now := time.Now()
	return &macaroon.ValidityWindow{NotBefore: now.Add(-time.Minute).Unix(), NotAfter: now.Add(d).Unix()}
}

// rememberClient serves polls, and gives a cookie to the client that collects an
// approval. The page cannot set it, since the page talks only to the browser.
// The discharge says who approved, so this works on any replica.
func rememberClient(third *tp.TP, clients *sessions) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		held := &heldResponse{ResponseWriter: w, status: http.StatusOK}
		third.HandlePollRequest(held, r)
		if user, ok := approver(held.body.Bytes()); ok {
			if err := clients.begin(w, user); err != nil {
				third.Log.WithError(err).Error("cannot remember the client")
			}
		}
		w.WriteHeader(held.status)
		_, _ = held.body.WriteTo(w)
	})
}

// approver reads the user from this server's own answer to a poll.
func approver(body []byte) (user uint64, ok bool) {
	var answer struct{ Discharge string }
	if json.Unmarshal(body, &answer) != nil {
		return 0, false
	}
	tokens, err := macaroon.Parse(answer.Discharge)
	if err != nil {
		return 0, false
	}
	discharge, err := macaroon.Decode(tokens[0])
	if err != nil {
		return 0, false
	}
	return attestedUser(&discharge.UnsafeCaveats)
}

func attestedUser(caveats *macaroon.CaveatSet) (user uint64, ok bool) {
	users := macaroon.GetCaveats[*auth.FlyioUserID](caveats)
	if len(users) != 1 {
		return 0, false
	}
	return uint64(*users[0]), true
}

// A heldResponse keeps a status and a body back, so that a header can be added.
type heldResponse struct {
	http.ResponseWriter
	status int
	body   bytes.Buffer
}

func (h *heldResponse) WriteHeader(status int)      { h.status = status }
func (h *heldResponse) Write(p []byte) (int, error) { return h.body.Write(p) }
