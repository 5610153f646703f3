package login

import (
	"net/http"

	"github.com/macfly-go/tp/internal/web"
)

const pasteLink = "Copy the link to the request, and paste it into your browser's address bar."

// A problem is a page that says why a sign-in did not start or finish.
type problem struct {
	status         int
	title, message string
	retryLink      retryLink
	detail         string
}

// A retryLink starts the sign-in over. If the account may be at fault, it must
// let the person choose, or the provider would silently offer the same one.
type retryLink struct {
	label, param string
	choose       bool
}

var (
	noRetry       = retryLink{}
	retry         = retryLink{"Try again", paramNext, false}
	confirmAgain  = retryLink{"Try again", paramFresh, false}
	signInAgain   = retryLink{"Sign in", paramNext, true}
	chooseAgain   = retryLink{"Try again", paramNext, true}
	chooseAnother = retryLink{"Switch account", paramNext, true}
)

func newProblem(status int, r retryLink, title, message string) *problem {
	return &problem{status: status, retryLink: r, title: title, message: message}
}

var (
	offerSwitch = newProblem(http.StatusOK, chooseAnother, "You are already signed in",
		"A link on another site asked you to sign in again. Nothing has changed.")
	signedOut = newProblem(http.StatusOK, signInAgain, "You are signed out",
		"You may still be signed in at your identity provider. On a shared computer, sign out there too.")
	badLink = newProblem(http.StatusBadRequest, noRetry, "This sign-in link does not work",
		"Open the link that you were given for the request.")
	linkTooLong = newProblem(http.StatusBadRequest, noRetry, "This link is too long",
		"It does not fit in a cookie while you sign in. Open it without the part after the question mark.")
	wrongMethod = newProblem(http.StatusMethodNotAllowed, noRetry, "This is not a sign-in",
		"This address takes only GET requests. Open the link that you were given for the request.")
	noAttempt = newProblem(http.StatusBadRequest, noRetry, "The sign-in's cookie is missing",
		"The sign-in began in another browser or in a mail or office program, or is old, or your browser blocks cookies for this site. "+
			pasteLink)
	needsBrowser = newProblem(http.StatusOK, noRetry, "Open this in a browser", pasteLink)
	staleAttempt = newProblem(http.StatusBadRequest, noRetry, "This sign-in is over",
		"It was finished earlier, or its cookie is not in this browser. "+pasteLink)
	sessionDropped = newProblem(http.StatusBadRequest, retry, "The sign-in was not kept",
		"Your browser did not send its cookie back. Allow cookies for this site, then try again.")
	tooSlow = newProblem(http.StatusBadRequest, retry, "The sign-in took too long",
		"It expired before the provider sent you back.")
	declined = newProblem(http.StatusForbidden, chooseAgain, "The provider did not sign you in",
		"The sign-in was cancelled, refused, or failed there.")
	wrongAccount = newProblem(http.StatusForbidden, chooseAnother, "That account cannot sign in here",
		"This server is set to accept only some of the provider's accounts.")
	tooManyGroups = newProblem(http.StatusForbidden, chooseAnother, "That account is in too many groups",
		"They do not fit in a cookie. Whoever runs this server can set it to keep only the groups that matter.")
	groupsOmitted = newProblem(http.StatusForbidden, chooseAnother, "That account is in too many groups",
		"The provider left them out. Whoever manages it can have it send only the groups that matter.")
	badGroups = newProblem(http.StatusBadGateway, noRetry, "The provider's groups cannot be read",
		"Whoever runs this server must correct its groups claim.")
	wrongSecret = newProblem(http.StatusBadGateway, retry, "The provider refused this server",
		"Its client secret or client ID is wrong, or has expired. Whoever runs this server must correct that.")
	noTokens = newProblem(http.StatusBadGateway, retry, "The provider did not finish the sign-in",
		"It could not be reached, or gave an answer that cannot be used.")
	badIDToken = newProblem(http.StatusBadGateway, retry, "The provider's ID token is not valid",
		"If this happens again, tell whoever runs this server.")
	noUserInfo = newProblem(http.StatusBadGateway, retry, "The provider did not say who you are",
		"Your address or groups could not be had from its UserInfo endpoint. If that always fails, whoever runs this server "+
			"can go by the ID token alone, with -no-userinfo (in Go, NoUserInfo).")
	anotherAccount = newProblem(http.StatusForbidden, confirmAgain, "That was another account",
		"It does not confirm that you are here, and nothing has changed. Sign in again as the account that you were using.")
	notFresh = newProblem(http.StatusForbidden, confirmAgain, "The provider did not sign you in afresh",
		"This request needs a new sign-in, and the provider reported an earlier one, so nothing is confirmed. If this happens again, "+
			"tell whoever runs this server: the provider ignores max_age, or a clock is wrong.")
	noAuthTime = newProblem(http.StatusBadGateway, noRetry, "The provider did not say when you signed in",
		"This request needs a new sign-in, so nothing is confirmed. Whoever runs this server must have the provider send auth_time.")
	cookieFailed = newProblem(http.StatusInternalServerError, retry, "Something went wrong",
		"The sign-in's cookie could not be made.")
)

// because returns a copy that shows err, which must hold no secret.
func (p problem) because(err error) *problem {
	p.detail = err.Error()
	return &p
}

// forAttempt returns a copy whose link, if it has one, repeats a confirmation as a confirmation.
func (p problem) forAttempt(a attempt) *problem {
	if a.isConfirmation() && p.retryLink != noRetry {
		p.retryLink = confirmAgain
	}
	return &p
}

// show answers with the problem's page. page is from withPage, or empty if unknown.
func (p *Provider) show(w http.ResponseWriter, r *http.Request, what *problem, page string) {
	notice := web.Notice{Status: what.status, Title: what.title, Message: what.message, Detail: what.detail}
	if page != "" && what.retryLink != noRetry {
		notice.Remedy, notice.RemedyURL = what.retryLink.label, p.link(what.retryLink.param, p.absolute(page))
		if what.retryLink.choose {
			notice.RemedyURL += "&" + paramChoose + "=1"
		}
	}
	if who, signedIn := p.signedIn(r); signedIn {
		notice.VisitorName = who.name()
		if page != "" {
			notice.BackURL = p.absolute(page)
		}
	}
	notice.Write(w)
}
