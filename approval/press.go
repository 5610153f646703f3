package approval

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/web/seal"
	"github.com/macfly-go/tp/internal/wire"
)

// A press of a button either takes effect, or the next page says why not and gives back what
// was typed. If the visitor must first sign in or prove their presence, a cookie saves the press
// meanwhile. A saved press is only shown, never applied: the visitor has to press again.

const (
	savedPressVersion  = 2
	savedPressPurpose  = "tp approval press"
	savedPressLifetime = 30 * time.Minute
)

// A redirectCause says why a visitor was sent to another page.
type redirectCause string

const (
	forSignIn redirectCause = "sign-in"
	forProof  redirectCause = "proof"
)

// A savedPress is the cookie's stored form. A change needs a new version.
type savedPress struct {
	Version  int             `json:"v"`
	Cause    redirectCause   `json:"e"`
	Decision review.Decision `json:"d"`
	Reason   string          `json:"r,omitzero"`
	Account  string          `json:"a,omitzero"` // who pressed, if known; since version 2
}

// redirectSavingPress saves any press and redirects. If the press cannot be saved, it shows the typed
// text and a link instead.
func (v *visit) redirectSavingPress(to string, why redirectCause) {
	if !v.posted() || v.savePress(why) {
		http.Redirect(v.w, v.r, to, http.StatusSeeOther)
		return
	}
	v.problem = v.didNotCount("you must first show who you are")
	v.render(http.StatusForbidden, View{State: SignedOut, Message: "Copy what you typed, as it cannot be kept for you. Then go on.", SwitchURL: to})
}

// accountTag identifies the visitor in this flow's form and cookie. It is empty if nobody
// is signed in.
func (v *visit) accountTag() string {
	if v.visitor == nil {
		return ""
	}
	sum := sha256.Sum256([]byte(v.userSecret + "\x00" + cmp.Or(v.visitor.ID, v.visitor.Name)))
	return fmt.Sprintf("%x", sum[:16])
}

// savePress saves the press in a cookie, and reports whether it could. Text whose author is
// unknown is not saved, because the next person to sign in would see it.
func (v *visit) savePress(why redirectCause) bool {
	box, err := v.savedPressBox()
	if err != nil || v.account == "" && v.press.Reason != "" {
		return false
	}
	value, err := box.Seal(savedPress{savedPressVersion, why, v.press.Decision, v.press.Reason, v.account})
	cookie := v.savedPressCookie(value, savedPressLifetime)
	if err != nil || len(cookie.String()) > maxCookie {
		return false
	}
	http.SetCookie(v.w, cookie)
	return true
}

// loadSavedPress sets v.press from the cookie, unless that belongs to another account.
func (v *visit) loadSavedPress() (why redirectCause, found bool) {
	var saved savedPress
	cookie, missing := v.r.Cookie(v.savedPressName())
	box, err := v.savedPressBox()
	if missing != nil || err != nil || box.Open(cookie.Value, &saved) != nil || saved.Version < 1 || saved.Version > savedPressVersion {
		return "", false
	}
	if saved.Account != "" && saved.Account != v.accountTag() {
		return "", false
	}
	v.press = review.Press{Decision: saved.Decision, Reason: saved.Reason}
	return saved.Cause, true
}

// explainSavedPress tells a visitor who has come back that their saved press has not counted yet.
func (v *visit) explainSavedPress() {
	why, found := v.loadSavedPress()
	switch {
	case !found, v.visitor != nil && v.pressCounted():
	case v.outcome != "":
		v.explainTooLate()
	case why == forSignIn:
		v.problem = v.didNotCount("you had to sign in first") + " Press " + v.button() + " again."
	case v.who.Present:
		v.problem, v.mildProblem = "You have confirmed that it is you. Nothing counts until you press "+v.button()+" once more.", true
	default:
		v.problem = v.didNotCount("it has not been confirmed that you are there")
		if all := v.confirmers(); len(all) > 1 { // the provider may not support a fresh sign-in
			v.passkeyURL = all[1].ConfirmURL(v.pageURL.String())
		}
	}
}

// explainGone explains a posted or saved press for a flow that can no longer be read.
func (v *visit) explainGone() {
	found := v.posted()
	if !found && v.check() == nil {
		v.userSecret, _ = v.TP.Store.UserSecretFromRequest(v.r) // with none, no cookie opens
		v.identifyIfSignedIn()
		_, found = v.loadSavedPress()
	}
	if found {
		v.explainTooLate()
	}
}

// clearSavedPress deletes the cookie, if there is one.
func (v *visit) clearSavedPress() {
	if gone := v.savedPressCookie("", -time.Second); len(v.r.CookiesNamed(gone.Name)) > 0 {
		http.SetCookie(v.w, gone)
	}
}

// savedPressCookie is limited to this flow's path, so that many of them do not fill up a header.
func (v *visit) savedPressCookie(value string, life time.Duration) *http.Cookie {
	return &http.Cookie{
		Name: v.savedPressName(), Value: value, Path: v.pageURL.EscapedPath(), MaxAge: int(life.Seconds()),
		Secure: v.pageURL.Scheme == "https", HttpOnly: true, SameSite: http.SameSiteLaxMode,
	}
}

// savedPressName depends only on the link, so that the cookie is found after the flow is gone.
func (v *visit) savedPressName() string {
	sum := sha256.Sum256([]byte(savedPressPurpose + " " + v.userSecret))
	return fmt.Sprintf("tp-press-%x", sum[:4])
}

func (v *visit) savedPressBox() (*seal.Box, error) {
	return v.box(savedPressPurpose + " " + v.userSecret)
}

func (v *visit) pressCounted() bool {
	return review.AlreadyApplied(v.terms, v.note, v.outcome, v.who, v.press)
}

// explainTooLate explains a press that came after the flow had ended. Without the note and the
// visitor, the page cannot know whether the same person also answered in time.
func (v *visit) explainTooLate() {
	if v.note == nil || v.visitor == nil || v.ended != nil && v.ended.Outcome.IsGuess() {
		v.problem, v.mildProblem = "Pressing "+v.button()+" this time changed nothing. If you answered earlier, that answer may have counted.", true
		return
	}
	v.problem = v.didNotCount("the request was over before it came")
}

// approvesWithDenialText reports whether Approve was pressed in a browser, on the built-in form, with
// a reason for denying typed in. An approval has no place for it, and the visitor may have meant to deny.
func (v *visit) approvesWithDenialText() bool {
	role, _ := review.RoleOf(v.terms, v.note, v.who, time.Now())
	state := map[review.Role]State{review.SoleApprover: Asking, review.Reviewer: Reviewing}[role]
	return v.press.Decision == review.Approve && strings.TrimSpace(v.press.Reason) != "" &&
		state != "" && v.fromBrowser() && v.usesBuiltIn(state) && v.outcome == "" && !v.pressCounted()
}

// explainPress sets v.problem if the posted press had no effect, and returns the HTTP status.
func (v *visit) explainPress(refusal review.Refusal) (status int) {
	role, _ := review.RoleOf(v.terms, v.note, v.who, time.Now())
	switch _, tooLong := wire.Reason(v.press.Reason); {
	case v.pressCounted():
		return http.StatusOK
	case v.outcome != "":
		v.explainTooLate()
		return http.StatusConflict
	case refusal == review.NoReason:
		status, v.problem = http.StatusBadRequest, "Give a reason: reviewers decide by it."
	case refusal == review.LongReason:
		status, v.problem = http.StatusBadRequest, v.didNotCount(tooLong.Error())+" Shorten it, and press "+v.button()+" again."
	case refusal == review.EnoughVotes:
		status, v.problem = http.StatusForbidden, v.didNotCount("enough people like you have approved, and the request waits for others")
	case role == review.SoleApprover:
		status, v.problem = http.StatusBadRequest, v.didNotCount("it was neither Approve nor Deny")
	case role == review.PotentialRequester:
		status, v.problem = http.StatusForbidden, "Other people must approve this request. Give a reason, and ask them."
	case v.press.Decision == review.Ask && role != review.Outsider:
		status, v.problem = http.StatusForbidden, v.didNotCount("this has been asked for already")
	case role == review.Requester:
		status, v.problem = http.StatusForbidden, "You cannot decide your own request."
	default:
		status, v.problem = http.StatusForbidden, v.didNotCount("this account cannot do that")
	}
	return status
}

var pressNames = map[review.Decision]string{review.Ask: "request", review.Approve: "approval", review.Deny: "denial", review.Withdraw: "withdrawal"}

func (v *visit) didNotCount(because string) string {
	return "Your " + cmp.Or(pressNames[v.press.Decision], "answer") + " did not count: " + because + "."
}

var buttonNames = map[review.Decision]string{review.Approve: "Approve", review.Deny: "Deny"}

func (v *visit) button() string { return cmp.Or(buttonNames[v.press.Decision], "the button") }
