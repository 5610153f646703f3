package login

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/macfly-go/tp/internal/web/signin"
)

// A sign-in is three requests to RedirectURL: start, callback and checkSession. Each
// redirects to the next or shows a problem, so a sign-in cannot loop. These query
// parameters choose the step. All but paramChoose hold the page to return to.
const (
	paramNext   = "next"   // start
	paramChoose = "choose" // with next: let the person choose an account
	paramFresh  = "fresh"  // startConfirmation
	paramDone   = "done"   // checkSession
	paramOpen   = "open"   // openInBrowser
)

// withPage calls step with the page that a parameter names, without its origin.
func (p *Provider) withPage(w http.ResponseWriter, r *http.Request, param string, step func(http.ResponseWriter, *http.Request, string)) {
	u, err := signin.ReturnPage(p.self, r.URL.Query().Get(param))
	switch {
	case err != nil:
		p.show(w, r, badLink.because(err), "")
	case u.Fragment != "":
		step(w, r, u.RequestURI()+"#"+u.EscapedFragment())
	default:
		step(w, r, u.RequestURI())
	}
}

// start sends the browser to the provider. Whoever is signed in stays signed in until
// another sign-in succeeds.
func (p *Provider) start(w http.ResponseWriter, r *http.Request, page string) {
	_, signedIn := p.signedIn(r)
	site, choose := r.Header.Get("Sec-Fetch-Site"), r.URL.Query().Has(paramChoose)
	fromAnotherSite := site == "cross-site" || site == "same-site"
	switch {
	case isLinkChecker(r):
		redirect(w, p.link(paramOpen, p.absolute(page)))
	case signedIn && fromAnotherSite:
		p.show(w, r, offerSwitch, page) // a provider may ignore the prompt, and change the account without asking
	case !signedIn && p.cookies.SignedOut(r) && (!choose || fromAnotherSite):
		p.show(w, r, signedOut, page) // the provider still knows them, and would sign them in without asking
	default:
		p.redirectToIssuer(w, r, newAttempt(signInVersion, page, ""), signedIn || choose)
	}
}

// startConfirmation has whoever is signed in do so again. If nobody is, it starts a plain sign-in.
func (p *Provider) startConfirmation(w http.ResponseWriter, r *http.Request, page string) {
	if who, signedIn := p.signedIn(r); signedIn {
		p.redirectToIssuer(w, r, newAttempt(confirmationVersion, page, who.subject), false)
	} else {
		p.start(w, r, page)
	}
}

func (p *Provider) redirectToIssuer(w http.ResponseWriter, r *http.Request, a attempt, choose bool) {
	switch err := p.cookies.Begin(w, r, a); {
	case errors.Is(err, signin.ErrTooLarge):
		p.show(w, r, linkTooLong, "")
	case err != nil:
		p.show(w, r, cookieFailed.because(err), "")
	default:
		redirect(w, p.issuer.authURL(a, choose))
	}
}

// callback handles the provider's answer. Anybody may have written it, so none of it is
// used or shown until its state matches one of this browser's attempts.
func (p *Provider) callback(w http.ResponseWriter, r *http.Request, answer url.Values) {
	a, ok := p.cookies.Find(r, answer.Get("state"))
	if !ok {
		failure := noAttempt
		if _, signedIn := p.signedIn(r); signedIn {
			failure = staleAttempt
		}
		p.show(w, r, failure, "")
		return
	}
	p.cookies.End(w, r, a)
	who, failure := p.checkAnswer(r, a, answer)
	if failure == nil {
		failure = p.setCookies(w, r, a, who)
	}
	if failure != nil {
		p.show(w, r, failure.forAttempt(a), a.Page)
		return
	}
	redirect(w, p.link(paramDone, p.absolute(a.Page)))
}

func (p *Provider) checkAnswer(r *http.Request, a attempt, answer url.Values) (identity, *problem) {
	switch {
	case time.Since(a.StartTime()) >= attemptLifetime:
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

// checkSession makes sure that the browser kept the session's cookie. Without it the page
// would start another sign-in, which the provider would grant at once, and so on for ever.
func (p *Provider) checkSession(w http.ResponseWriter, r *http.Request, page string) {
	if _, signedIn := p.signedIn(r); !signedIn {
		p.show(w, r, sessionDropped, page)
	} else {
		redirect(w, p.absolute(page))
	}
}

// isLinkChecker reports whether r is from Microsoft Office, which follows a link's redirects
// itself and opens a browser only at the last URL. A sign-in that it began would leave the
// attempt's cookie in Office, so start sends it to openInBrowser instead.
func isLinkChecker(r *http.Request) bool {
	return r.Header.Get("Sec-Fetch-Mode") == "" && strings.Contains(strings.ToLower(r.UserAgent()), "office")
}

// openInBrowser ends a link checker's redirects, and sends a browser on to the page.
func (p *Provider) openInBrowser(w http.ResponseWriter, r *http.Request, page string) {
	if isLinkChecker(r) {
		p.show(w, r, needsBrowser, "")
	} else {
		redirect(w, p.absolute(page))
	}
}

// absolute puts our origin before a page, so that one like "//host" stays on it.
func (p *Provider) absolute(page string) string { return p.self.Scheme + "://" + p.self.Host + page }

func (p *Provider) link(param, pageURL string) string {
	return p.self.String() + "?" + param + "=" + url.QueryEscape(pageURL)
}

func redirect(w http.ResponseWriter, to string) {
	w.Header().Set("Location", to)
	w.WriteHeader(http.StatusSeeOther)
}
