package tp

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
)

var errNoInitHandler = errors.New("TP.Handler was given no init handler")

// Handler serves every route, with its middleware: init requests go to init,
// polls to [TP.HandlePollRequest], and user pages to user, which may be nil.
//
// If Location has a path, requests may arrive with it or, from a proxy that
// strips it, without. User pages then lie below that path: with the Location
// "https://example.com/auth", a [PrefixMunger] of "/approve/" and one of
// "/auth/approve/" both give pages below "/auth/approve/".
func (tp *TP) Handler(init, user http.Handler) http.Handler {
	page := tp.UserRequestMiddleware(user)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		base := tp.basePath()
		route := r.URL.Path
		if rest, ok := strings.CutPrefix(route, base+"/"); ok {
			route = rest
		}
		route = "/" + strings.TrimPrefix(route, "/") // http.StripPrefix may take the slash too

		switch {
		case route == InitPath && init == nil:
			tp.fail(w, r, flowRef{}, errNoInitHandler)
		case route == InitPath && user == nil:
			tp.serveInit(w, r, init, "")
		case route == InitPath:
			tp.serveInit(w, r, init, (&url.URL{Path: base}).EscapedPath())
		case strings.HasPrefix(route, PollPathPrefix):
			tp.HandlePollRequest(w, r)
		case user == nil:
			writeError(w, errGone)
		default:
			// Prefer the path that the browser asked for, if the munger knows it.
			public := withPath(r, base+route)
			if _, err := tp.userSecret(public); err != nil {
				public = withPath(r, route)
			}
			page.ServeHTTP(w, public)
		}
	})
}

// basePath returns Location's path, without a slash at its end.
func (tp *TP) basePath() string {
	if parsed := tp.base.Load(); parsed != nil && parsed.location == tp.Location {
		return parsed.path
	}
	parsed := &parsedLocation{location: tp.Location}
	if u, err := url.Parse(tp.Location); err == nil {
		parsed.path = strings.TrimRight(u.Path, "/")
	}
	tp.base.Store(parsed)
	return parsed.path
}

type parsedLocation struct{ location, path string }

func withPath(r *http.Request, path string) *http.Request {
	if r.URL.Path == path {
		return r
	}
	r = r.Clone(r.Context())
	r.URL.Path, r.URL.RawPath = path, ""
	return r
}
