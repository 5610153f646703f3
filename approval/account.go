package approval

import (
	_ "embed" // for account.html

	"github.com/macfly-go/tp/internal/safetext"
)

//go:embed account.html
var accountHTML string

// An accountView is the data for account.html: the line that says who is signed in, and
// where else they can go.
type accountView struct {
	SignedIn                       bool
	Name, Note                     string
	InboxURL, SwitchURL, LogoutURL string
}

// accountView has links that lead back to pageURL, unless that is empty.
func (f *flowState) accountView(pageURL string) accountView {
	view := accountView{InboxURL: f.inboxURL()}
	if f.visitor == nil {
		return view
	}
	view.SignedIn, view.Name, view.Note = true, safetext.Clean(f.visitor.Name), safetext.Clean(f.visitor.Note)
	if f.LoginURL != nil && pageURL != "" {
		view.SwitchURL = f.LoginURL(pageURL)
	}
	if f.LogoutURL != nil && pageURL != "" {
		view.LogoutURL = f.LogoutURL(pageURL)
	}
	return view
}
