// Webclient is a web application that needs a discharge for its visitor. It sends
// the browser to the third party, and carries on when the browser comes back.
package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"time"

	"github.com/hashicorp/golang-lru/v2/expirable"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/tptest"
)

const firstParty = "https://api.example.com"

type app struct {
	url    string
	token  string // the visitor's; a real application has one for each
	client *tp.Client
	// The pending state is a secret, so it stays on the server. Replicas would
	// keep it in their shared session store.
	sessions *expirable.LRU[string, []byte]
}

func main() {
	address := flag.String("listen", "127.0.0.1:0", "the `address` to listen on")
	flag.Parse()
	listener, err := net.Listen("tcp", *address)
	if err != nil {
		log.Fatal(err)
	}
	url := "http://" + listener.Addr().String()

	// A stand-in third party, which approves when its page is visited. It clears
	// each ticket's caveats, and its discharges last an hour.
	third := tptest.NewServer(tptest.AsksForVisit)
	third.TP.ReturnToOrigins = []string{url}

	a := &app{
		url:      url,
		token:    third.Token(firstParty),
		client:   tp.NewClient(firstParty, tp.WithAllowedThirdParties(third.URL)),
		sessions: expirable.NewLRU[string, []byte](1000, nil, 15*time.Minute),
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", a.start)
	mux.HandleFunc("GET /resume", a.resume)
	mux.HandleFunc("POST /cancel", a.cancel)
	fmt.Println("Open", url)
	log.Fatal((&http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}).Serve(listener))
}

func (a *app) start(w http.ResponseWriter, r *http.Request) {
	pending, err := a.client.Start(r.Context(), a.token)
	if err != nil {
		a.giveUp(w, r, pending, err.Error(), http.StatusBadGateway)
		return
	}
	a.finishOrRedirect(w, r, pending)
}

// load returns the visitor's pending fetch, or answers that there is none.
func (a *app) load(w http.ResponseWriter, r *http.Request) (pending *tp.Pending, ok bool) {
	var state []byte
	if cookie, err := r.Cookie("session"); err == nil {
		state, _ = a.sessions.Get(cookie.Value)
	}
	if err := json.Unmarshal(state, &pending); err != nil {
		http.Error(w, "Nothing is pending. Start again from the home page.", http.StatusBadRequest)
		return nil, false
	}
	return pending, true
}

func (a *app) cancel(w http.ResponseWriter, r *http.Request) {
	if pending, ok := a.load(w, r); ok {
		a.giveUp(w, r, pending, "Cancelled.", http.StatusOK)
	}
}

// giveUp withdraws what is still open, so that nobody approves it in vain.
func (a *app) giveUp(w http.ResponseWriter, r *http.Request, pending *tp.Pending, why string, status int) {
	if err := a.client.Withdraw(r.Context(), pending); err != nil {
		log.Print(err)
	}
	http.Error(w, why, status)
}

func (a *app) resume(w http.ResponseWriter, r *http.Request) {
	pending, ok := a.load(w, r)
	if !ok {
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), 10*time.Second)
	defer cancel()
	if err := a.client.Poll(ctx, pending); err != nil {
		a.giveUp(w, r, pending, err.Error(), http.StatusForbidden)
		return
	}
	a.finishOrRedirect(w, r, pending)
}

// finishOrRedirect finishes, or saves the state and sends the browser where it is needed.
func (a *app) finishOrRedirect(w http.ResponseWriter, r *http.Request, pending *tp.Pending) {
	if pending.Done() {
		// A real application would now call the first party with this header.
		needs, err := a.client.NeedsDischarge(pending.Header())
		_, _ = fmt.Fprintln(w, "The token is discharged:", !needs && err == nil)
		return
	}
	state, err := json.Marshal(pending)
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	session := rand.Text()
	a.sessions.Add(session, state)
	http.SetCookie(w, &http.Cookie{Name: "session", Value: session, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode})

	if userURL, ok := pending.UserURL(a.url + "/resume"); ok {
		http.Redirect(w, r, userURL, http.StatusSeeOther)
		return
	}
	w.Header().Set("Refresh", "1; url=/resume")
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	_, _ = fmt.Fprintln(w, `<form method="post" action="/cancel">Waiting for approval. <button>Cancel</button></form>`)
}
