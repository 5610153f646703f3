package testkit

import (
	"context"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
)

// A ThirdParty is a TP on a Network, which records its init requests.
type ThirdParty struct {
	*tp.TP
	Inits Recorder[time.Time]
}

type InitFunc func(server *tp.TP, w http.ResponseWriter, r *http.Request)

func ServeTP(n *Network, location string, onInit InitFunc) *ThirdParty {
	p := &ThirdParty{TP: NewTP()}
	p.Location = location
	n.Handle(location, p.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.Inits.Add(time.Now())
		onInit(p.TP, w, r)
	}), nil).ServeHTTP)
	return p
}

func (p *ThirdParty) Caveat() *macaroon.Caveat3P { return Caveat(Key, p.Location) }

// Approve decides the flow whose page has the URL.
func (p *ThirdParty) Approve(userURL string, caveats ...macaroon.Caveat) error {
	secret := Must(Pages.UserSecretFromRequest(httptest.NewRequest("GET", userURL, nil)))
	return p.DischargeUserInteractive(context.Background(), secret, caveats...)
}

func AtOnce(lifetime time.Duration) InitFunc {
	return func(server *tp.TP, w http.ResponseWriter, r *http.Request) {
		server.RespondDischarge(w, r, Window(0, lifetime))
	}
}

func ApproveAfter(delay, lifetime time.Duration) InitFunc {
	return func(server *tp.TP, w http.ResponseWriter, r *http.Request) {
		secret := server.RespondPoll(w, r)
		time.AfterFunc(delay, func() { _ = server.DischargePoll(context.Background(), secret, Window(0, lifetime)) })
	}
}

func AskForVisit(server *tp.TP, w http.ResponseWriter, r *http.Request) {
	server.RespondUserInteractive(w, r)
}

func Refuse(server *tp.TP, w http.ResponseWriter, r *http.Request) {
	server.RespondError(w, r, http.StatusForbidden, "no")
}
