package service

import (
	"net/http"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/server/route"
)

// LoginPath is where people sign in, below the location.
const LoginPath = "/login"

// ThirdParty returns the service of a TP that has a Log. Flows gets every path but the
// health check's and those in pages. Each is taken with the location's path in front
// or, from a proxy that strips that, without.
func ThirdParty(third *tp.TP, flows http.Handler, pages map[string]http.Handler) *Service {
	routes := func(w http.ResponseWriter, r *http.Request) {
		_, path := route.Split(third.Location, r.URL.Path)
		if page, ok := pages[path]; ok {
			page.ServeHTTP(w, r)
		} else {
			flows.ServeHTTP(w, r)
		}
	}
	return &Service{
		Location: third.Location, Log: third.Log, Handler: http.HandlerFunc(routes),
		HealthPath: "/healthz", Route: third.Route, OnStop: third.Drain, FinishTime: 10 * time.Second,
	}
}
