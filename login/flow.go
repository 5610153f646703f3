package login

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"path"

	"github.com/macfly-go/tp/internal/origin"
)

// A sign-in is three requests to RedirectURL: start, finish and arrive. Each
// leads on to the next or ends on a page, and none leads back without a click.
const (
	paramNext   = "next"   // start, for this page
	paramChoose = "choose" // with next: let the person choose an account
	paramFresh  = "fresh"  // start a confirmation, for this page
	paramDone   = "done"   // arrive, and go on to this page
	paramOpen   = "open"   // go on to this page, in a browser
)

// withPage takes a step for the page that a parameter names, if that is ours.
func (p *Provider) withPage(w http.ResponseWriter, r *http.Request, param string, step func(http.ResponseWriter, *http.Request, string)) {
	page, err := p.ownPage(r.URL.Query().Get(param))
	if err != nil {
		p.show(w, r, badLink.because(err), "")
		return
	}
	step(w, r, page)
}

// start sends the browser to the provider. Whoever is signed in stays so until
// another sign-in succeeds.
func (p *Provider) start(w http.ResponseWriter, r *http.Request, page string) {
	_, signedIn := p.cookies.signedIn(r)
	switch site := r.Header.Get("Sec-Fetch-Site"); {
	case fromOffice(r):
		redirect(w, p.link(url.Values{paramOpen: {p.absolute(page)}}))
	case signedIn && (site == "cross-site" || site == "same-site"):
		p.show(w, r, offerSwitch, page) // a provider may ignore the prompt, and so change the account unasked
	default:
		p.send(w, r, newAttempt(page), signedIn || r.URL.Query().Has(paramChoose))
	}
}

// startConfirmation is start for whoever is signed in. If nobody is, there is no
// account to confirm, and it starts a plain sign-in.
func (p *Provider) startConfirmation(w http.ResponseWriter, r *http.Request, page string) {
	if who, signedIn := p.cookies.signedIn(r); signedIn {
		p.send(w, r, newConfirmation(page, who.subject), false)
	} else {
		p.start(w, r, page)
	}
}

func (p *Provider) send(w http.ResponseWriter, r *http.Request, a attempt, choose bool) {
	if failure := p.cookies.begin(w, r, a); failure != nil {
		p.show(w, r, failure, "")
		return
	}
	redirect(w, p.issuer.authURL(a, choose))
}

// finish takes the provider's answer. Until its state matches a cookie of this
// browser, anybody may have written it, so none of it is used or shown.
func (p *Provider) finish(w http.ResponseWriter, r *http.Request, answer url.Values) {
	a, ok := p.cookies.take(w, r, answer.Get("state"))
	if !ok {
		failure := noAttempt
		if _, signedIn := p.cookies.signedIn(r); signedIn {
			failure = staleAttempt
		}
		p.show(w, r, failure, "")
		return
	}
	who, failure := p.accept(r, a, answer)
	if failure == nil {
		failure = p.remember(w, a, who)
	}
	if failure != nil {
		p.show(w, r, failure.in(a), a.Page)
		return
	}
	redirect(w, p.link(url.Values{paramDone: {p.absolute(a.Page)}}))
}

// remember sets the session and, after a confirmation, its proof. A confirmation
// renews the session too, so that the page goes by what the provider says now.
func (p *Provider) remember(w http.ResponseWriter, a attempt, who identity) *problem {
	if failure := p.cookies.signIn(w, who); failure != nil || !a.confirms() {
		return failure
	}
	if err := p.cookies.proofs.Set(w, p.absolute(a.Page), who.subject, who.signedIn); err != nil {
		return failed.because(err)
	}
	return nil
}

func (p *Provider) accept(r *http.Request, a attempt, answer url.Values) (identity, *problem) {
	switch {
	case a.expired():
		return identity{}, tooSlow
	case answer.Has("iss") && answer.Get("iss") != p.issuer.url: // RFC 9207
		return identity{}, noTokens.because(errors.New("the answer came from another issuer"))
	case answer.Has("error"):
		return identity{}, declined.because(p.issuer.redact(errors.New(answer.Get("error") + " " + answer.Get("error_description"))))
	case answer.Get("code") == "":
		return identity{}, noTokens.because(errors.New("the answer has no code"))
	}
	return p.issuer.signIn(r.Context(), a, answer.Get("code"), p.rules)
}

// arrive sees that the browser kept the session. If it did not, the page would
// start another sign-in, which the provider would grant at once, and so on.
func (p *Provider) arrive(w http.ResponseWriter, r *http.Request, page string) {
	if _, signedIn := p.cookies.signedIn(r); !signedIn {
		p.show(w, r, sessionDropped, page)
	} else {
		redirect(w, p.absolute(page))
	}
}

// ownPage returns what follows the origin in pageURL, if a sign-in may end there.
func (p *Provider) ownPage(pageURL string) (string, error) {
	u, err := p.self.Parse(pageURL)
	switch {
	case pageURL == "":
		return "", errors.New("it names no page to go back to")
	case err != nil || u.User != nil || !origin.Same(u, p.self):
		return "", fmt.Errorf("its page is not on %s, the origin of the redirect URL", origin.Of(p.self))
	case path.Clean("/"+u.Path) == path.Clean("/"+p.self.Path):
		return "", errors.New("its page is the sign-in itself")
	case u.Fragment != "":
		return u.RequestURI() + "#" + u.EscapedFragment(), nil
	}
	return u.RequestURI(), nil
}

// absolute puts our origin before a page, so that one like "//host" stays on it.
func (p *Provider) absolute(page string) string { return p.self.Scheme + "://" + p.self.Host + page }

func (p *Provider) link(query url.Values) string { return p.self.String() + "?" + query.Encode() }

func redirect(w http.ResponseWriter, to string) {
	w.Header().Set("Location", to)
	w.WriteHeader(http.StatusSeeOther)
}
