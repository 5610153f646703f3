package approval

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval/internal/inbox"
	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/server/route"
)

const timeLayout = "15:04 UTC on 2 Jan"

// serveEnded answers for a flow that has left the store, from what the inbox keeps of it.
// It returns false if there is nothing.
func (v *visit) serveEnded(cause error) bool {
	in := v.openInbox()
	if in == nil || !errors.Is(cause, tp.ErrNotFound) {
		return false
	}
	userSecret, err := route.UserSecret(v.TP.Store, v.r)
	if err != nil {
		return false
	}
	ctx, cancel := context.WithTimeout(v.r.Context(), readTimeout)
	defer cancel()
	it, err := in.Find(ctx, userSecret)
	if err != nil {
		v.logError(logrus.ErrorLevel, "approval: the inbox could not be read", err, userSecret)
		v.historyFailed = true
	}
	if it == nil || it.Outcome == "" {
		return false
	}
	v.flowState = v.endedFlow(v.r, *it)
	if v.pageURL, err = url.Parse(it.Note.Link); err == nil {
		v.pageURL.RawQuery = v.r.URL.RawQuery
		err = v.serveLoaded()
	}
	if err != nil {
		v.fail(err)
	}
	return true
}

// showEnded says how a review ended, and when. It never says that a request ran, which
// only the service knows.
func (v *visit) showEnded(status int, it inbox.Item, role review.Role) {
	view, when := v.reviewView(Expired), "at "+it.Ended.UTC().Format(timeLayout)
	if it.Discovered {
		when = "no later than " + it.Ended.Add(time.Minute).UTC().Format(timeLayout) // the layout drops the seconds
	}
	switch it.Outcome {
	case inbox.Approved:
		view.Message = "It was approved " + when + ". Only the service knows whether the approval was used."
	case inbox.Denied:
		view.Message = "It was denied " + when + ", so nothing was granted."
	case inbox.Withdrawn:
		view.Message = "It was withdrawn " + when + ", so nothing was granted."
	case inbox.Lapsed:
		view.Title, view.Message = "This request has expired", "It was not approved in time, so nothing was granted. It lapsed "+when+"."
	case inbox.PresumedLapsed:
		view.Title, view.Message = "Time ran out", "Its time ran out "+when+", and no answer is on record. "+
			"So it lapsed, unless somebody gave an answer that could not be recorded here."
	default:
		view.Title, view.Message = "This request is over", "It ended "+when+". How it ended is not on record."
	}
	if it.Outcome.IsLapse() || it.Outcome == inbox.Unknown {
		view.State, status = Expired, http.StatusNotFound
	}
	if role != review.Requester {
		v.render(status, view)
		return
	}
	if it.Outcome.IsLapse() {
		view.Message += " If you still need it, ask again from your application."
	}
	v.showOrReturn(status, view)
}

// A twinView tells a reviewer of another request for the same thing.
type twinView struct {
	Text, Link string
	Denied     bool
}

// findTwins waits only briefly, since a reviewer must be able to answer without the KV.
func (v *visit) findTwins() (twins []twinView) {
	in := v.openInbox()
	if in == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(v.r.Context(), optionalReadTimeout)
	defer cancel()
	rows, err := in.Twins(ctx, v.item(), v.who)
	for _, row := range rows {
		twins = append(twins, twinView{describeTwin(row, v.grantedSpan(v.note)), row.Note.Link, row.Outcome == inbox.Denied})
	}
	if err != nil {
		v.logError(logrus.WarnLevel, "approval: the inbox is incomplete", err, v.userSecret)
		twins = append(twins, twinView{Text: "We could not check whether the same request has been made before."})
	}
	return twins
}

// describeTwin also says how often the twin may run, if either request has a span.
func describeTwin(twin inbox.Row, ownSpan string) string {
	subject := "The same request"
	if span := spanOf(twin.Terms(), &twin.Note); span != "" {
		subject += ", to run any number of times for " + span + ","
	} else if ownSpan != "" {
		subject += ", to run once,"
	}
	switch n := &twin.Note; twin.Outcome {
	case "":
		return subject + " is also waiting. If both are approved, both can run."
	case inbox.Approved:
		return fmt.Sprint(subject, " was approved ", endedAgo(twin.Item), " by ", approversOf(n), ".")
	case inbox.Denied:
		text := fmt.Sprint(subject, " was denied ", endedAgo(twin.Item), " by ", shortLabel(*n.DeniedBy))
		if n.DenialReason != "" {
			return text + ": " + safetext.Quoted(safetext.Clean(n.DenialReason))
		}
		return text + "."
	}
	return fmt.Sprint(subject, " ended ", endedAgo(twin.Item), ", and how is not on record.")
}
