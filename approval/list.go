package approval

import (
	"context"
	_ "embed" // for inbox.html
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/approval/internal/inbox"
	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/web"
)

const inboxRefreshInterval = 15 * time.Second

//go:embed inbox.html
var inboxHTML string

var inboxPage = web.Parse(accountHTML + inboxHTML)

// A listView is what inbox.html is given.
type listView struct {
	Title   string
	Account accountView
	Address string
	Groups  []string

	ForYou, Own, Voted, Ended []rowView
	More                      []moreView
	NextWaiting, NextEnded    string // URLs

	URL, ToggleURL                  string // of the first page, and of this one with Paused changed
	Now                             string
	IsFirstPage, Paused, Incomplete bool
}

type moreView struct{ Requester, URL string }

// serveInbox answers a GET for the location's "/".
func (p *Page) serveInbox(in *inbox.Inbox, w http.ResponseWriter, r *http.Request) {
	web.Policy{}.Protect(w.Header())
	f, here, params := flowState{Page: p, r: r}, p.inboxURL(), r.URL.Query()
	query := inbox.Query{Requester: params.Get("from"), Waiting: params.Get("after"), Ended: params.Get("before")}
	visitor, err := p.Identify(r)
	switch {
	case err != nil:
		f.logFailure(logrus.ErrorLevel, err)
		w.Header().Set("Refresh", fmt.Sprint(inboxRefreshInterval.Seconds()))
		web.Notice{Status: http.StatusInternalServerError, Title: wording[Failed].title, Message: wording[Failed].message}.Write(w)
		return
	case visitor == nil && p.LoginURL == nil:
		web.Notice{Status: http.StatusForbidden, Title: wording[SignedOut].title, Message: "Sign in, then open this page again."}.Write(w)
		return
	case visitor == nil:
		http.Redirect(w, r, p.LoginURL(here), http.StatusSeeOther)
		return
	case !query.Valid():
		web.Notice{Status: http.StatusBadRequest, Title: "This link is damaged", Message: "It leads to no part of the inbox.", Remedy: "Open the inbox", RemedyURL: here}.Write(w)
		return
	}
	f.setVisitor(visitor)
	ctx, cancel := context.WithTimeout(r.Context(), readTimeout)
	defer cancel()
	list, err := in.List(ctx, f.who, query)
	if err != nil {
		p.logError(logrus.ErrorLevel, "approval: the inbox is incomplete", err)
	}

	view := newListView(list, err != nil, query, here)
	view.Account = f.accountView(here)
	view.Account.InboxURL = ""
	view.Address = safetext.Clean(f.who.Person.Email)
	for _, group := range f.who.Person.Groups {
		view.Groups = append(view.Groups, safetext.Clean(group))
	}
	toggled := maps.Clone(params)
	if view.Paused = params.Has("paused"); view.Paused {
		toggled.Del("paused")
	} else {
		toggled.Set("paused", "1")
		w.Header().Set("Refresh", fmt.Sprint(inboxRefreshInterval.Seconds())) // with no URL, a browser keeps its place
	}
	view.ToggleURL = strings.TrimSuffix(here+"?"+toggled.Encode(), "?")
	_ = web.Write(w, http.StatusOK, inboxPage, view) // our own template does not fail
}

func newListView(list inbox.List, incomplete bool, query inbox.Query, here string) listView {
	pageAt := func(name, cursor string) string {
		if cursor == "" {
			return ""
		}
		return here + "?" + url.Values{name: {cursor}}.Encode()
	}
	view := listView{
		URL: here, IsFirstPage: query == inbox.Query{}, Incomplete: incomplete, Now: time.Now().UTC().Format("15:04:05 UTC"),
		NextWaiting: pageAt("after", list.NextWaiting), NextEnded: pageAt("before", list.NextEnded),
	}
	for _, row := range list.Waiting {
		section := &view.ForYou
		if row.Role == review.Requester {
			section = &view.Own
		} else if row.Voted {
			section = &view.Voted
		}
		*section = append(*section, rowViewOf(row))
	}
	for _, row := range list.Ended {
		view.Ended = append(view.Ended, rowViewOf(row))
	}
	hasMore := list.NextWaiting != ""
	for _, more := range list.More {
		view.More = append(view.More, moreView{shortLabel(more.Note.Visitor), pageAt("from", more.Cursor)})
		hasMore = hasMore || more.Role == review.Reviewer
	}
	switch n := len(view.ForYou); {
	case query.Ended != "":
		view.Title = "Older requests"
	case !view.IsFirstPage:
		view.Title = "More requests"
	case n == 0 && (incomplete || hasMore):
		view.Title = "Inbox"
	case n == 0:
		view.Title = "Nothing is waiting for you"
	case incomplete || hasMore:
		view.Title = fmt.Sprint(n, "+ waiting for you")
	default:
		view.Title = fmt.Sprint(n, " waiting for you")
	}
	return view
}
