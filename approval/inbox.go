package approval

import (
	"cmp"
	"context"
	"net/http"
	"path"
	"strings"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval/internal/inbox"
	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/server/route"
	"github.com/macfly-go/tp/internal/server/ticket"
	"github.com/macfly-go/tp/internal/store/secret"
	"github.com/macfly-go/tp/internal/token"
)

const (
	defaultHistory = 7 * 24 * time.Hour

	// readTimeout is for a page that has nothing to show without the KV.
	readTimeout = 5 * time.Second
	// optionalReadTimeout is for a request that must go on if the KV is slow.
	optionalReadTimeout = 250 * time.Millisecond
)

// inboxLock guards the inbox field of every Page. A Page may be copied, so it holds no lock.
var inboxLock sync.Mutex

// openInbox returns the page's inbox, or nil if it has none. Later copies of the Page share it.
func (p *Page) openInbox() *inbox.Inbox {
	if p.check() != nil || token.IsNil(p.KV) {
		return nil
	}
	inboxLock.Lock()
	defer inboxLock.Unlock()
	if p.inbox == nil {
		config := inbox.Config{
			Location: p.TP.Location, KV: p.KV, Keys: p.keys(), History: cmp.Or(p.History, defaultHistory),
			ReadFlow: p.readFlow, OnLapse: p.logLapse,
			OnError: func(err error) { p.logError(logrus.ErrorLevel, "approval: a change to the inbox was not saved", err) },
		}
		if _, keepsDecided := p.TP.Store.(tp.NoteStore); keepsDecided {
			config.Grace = secret.Grace
		}
		p.inbox, _ = inbox.New(config) // it fails only for a key with which the TP refuses every ticket
	}
	return p.inbox
}

// Flush waits until the changes to the inbox have been written to KV, which happens in the
// background. Call it once the server has stopped, and before KV is closed. An error means
// that some changes may be missing from the inbox. The reviews themselves are unaffected.
func (p *Page) Flush(ctx context.Context) error {
	if in := p.openInbox(); in != nil {
		return in.Flush(ctx)
	}
	return nil
}

// inboxURL is empty if there is no inbox.
func (p *Page) inboxURL() string {
	if p.openInbox() == nil {
		return ""
	}
	return strings.TrimRight(p.TP.Location, "/") + "/"
}

func (p *Page) readFlow(ctx context.Context, userSecret string) (*review.Note, flow.Outcome, error) {
	sealed, outcome, err := p.TP.Note(ctx, userSecret)
	if err != nil {
		return nil, "", err
	}
	n, err := p.openNote(sealed)
	return n, flow.Outcome(outcome), err
}

// item returns the inbox's item for the review, as if it were still open.
func (f *flowState) item() inbox.Item { return inbox.NewItem(f.userSecret, f.ticket.Caveats, f.note) }

// saveChange tells the inbox of a change that has just been stored.
func (f *flowState) saveChange(c *review.Change) {
	if in := f.openInbox(); in != nil && c.Note.Asked() {
		outcome := map[review.Kind]inbox.Outcome{
			review.Approved: inbox.Approved, review.Denied: inbox.Denied, review.Withdrawn: inbox.Withdrawn, review.Lapsed: inbox.Lapsed,
		}[c.Kind]
		in.Save(inbox.NewItem(f.userSecret, f.ticket.Caveats, &c.Note).End(outcome, time.Now()))
	}
}

// saveAsFound tells the inbox of the flow as it was read, in case the inbox has missed a change.
func (f *flowState) saveAsFound(readAt time.Time) {
	in := f.openInbox()
	if in == nil || !f.note.Asked() {
		return
	}
	outcome := inbox.OutcomeOf(f.outcome, f.note, readAt)
	if outcome == "" {
		in.SawPending(f.userSecret, readAt)
	}
	in.Save(f.item().Discover(outcome, time.Now()))
}

// endedFlow returns a flow's state as far as the inbox has kept it.
func (p *Page) endedFlow(r *http.Request, it inbox.Item) flowState {
	outcome := map[inbox.Outcome]flow.Outcome{inbox.Approved: flow.Approved, inbox.Withdrawn: flow.Withdrawn}[it.Outcome]
	return flowState{
		Page: p, r: r, ticket: &ticket.Request{Ticket: ticket.Ticket{Caveats: it.Caveats}}, terms: it.Terms(),
		userSecret: it.UserSecret, flowID: it.Note.FlowID, note: &it.Note, outcome: cmp.Or(outcome, flow.Refused), ended: &it,
	}
}

// logLapse writes the record's closing line for a review that nobody decided.
func (p *Page) logLapse(it inbox.Item) {
	f := p.endedFlow(nil, it)
	f.logChange(&review.Change{Kind: review.Lapsed, Note: it.Note}, it.Note.Reason, "")
}

// routeWithInbox serves the inbox, and passes other requests on to flows.
func (p *Page) routeWithInbox(in *inbox.Inbox, w http.ResponseWriter, r *http.Request, flows http.Handler) {
	in.Retry()
	base, below := route.Split(p.TP.Location, r.URL.Path)
	lacksSlash := below == base // the location itself, with no "/" after it
	switch {
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		flows.ServeHTTP(w, r)
	case strings.HasPrefix(below, tp.PollPathPrefix):
		watchPoll(in, w, r, flows)
	case below != "/" && !lacksSlash, p.isPage(route.PageRequest(p.TP.Store, r, base, "/")):
		flows.ServeHTTP(w, r)
	case lacksSlash:
		http.Redirect(w, r, p.inboxURL(), http.StatusSeeOther)
	default:
		p.serveInbox(in, w, r)
	}
}

// isPage reports whether r is for a flow's page. A store may keep the secret in the query.
func (p *Page) isPage(r *http.Request) bool {
	_, err := route.UserSecret(p.TP.Store, r)
	return err == nil
}

// watchPoll serves a poll, and learns from its answer whether a review has lapsed.
func watchPoll(in *inbox.Inbox, w http.ResponseWriter, r *http.Request, next http.Handler) {
	began, answer := time.Now(), &statusWriter{ResponseWriter: w}
	next.ServeHTTP(answer, r)
	switch pollSecret := path.Base(r.URL.Path); answer.status {
	case http.StatusAccepted:
		in.SawPending(pollSecret, began)
	case http.StatusNotFound:
		ctx, cancel := context.WithTimeout(r.Context(), optionalReadTimeout)
		defer cancel()
		_ = in.Check(ctx, pollSecret) // failing this, the next reader of the inbox finds the lapse
	}
}

// A statusWriter notes the status of a response.
type statusWriter struct {
	http.ResponseWriter
	status int
}

func (w *statusWriter) WriteHeader(status int) {
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

func (w *statusWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
