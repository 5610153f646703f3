package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/cmd/tp/internal/browser"
	"github.com/macfly-go/tp/cmd/tp/internal/cache"
	"github.com/macfly-go/tp/internal/client/fetch"
	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/token"
	"github.com/macfly-go/tp/internal/wire"
)

const saveTime = 5 * time.Second

// A dischargeRun is one run of tp discharge.
type dischargeRun struct {
	flags      *dischargeFlags
	client     *tp.Client
	cache      *cache.Cache
	firstParty string
	header     token.Header // with the discharges obtained so far
	pending    *tp.Pending
}

// complete gives the header what it lacks: from the cache, from another run that is
// asking for the same tickets, or else from the third parties.
func (f *dischargeRun) complete(ctx context.Context) error {
	defer f.finish(ctx)
	if err := f.awaitTickets(ctx); err != nil {
		return err
	}
	f.announce()
	if err := f.start(ctx); err != nil {
		return err
	}
	if page, ok := f.pending.UserURL(""); ok && f.flags.interactive {
		if err := f.awaitPage(ctx, page); err != nil {
			return err
		}
	}
	// In steps, so that nobody is prompted once any third party has said no.
	for !f.pending.Done() {
		if page, ok := f.pending.UserURL(""); ok {
			if err := f.prompt(page); err != nil {
				return err
			}
		}
		if err := f.resume(ctx); err != nil {
			return err
		}
	}
	return nil
}

// finish withdraws open flows, saves the cache, and only then releases its locks.
func (f *dischargeRun) finish(ctx context.Context) {
	f.withdraw(ctx)
	if err := f.save(ctx); err != nil {
		say("tp: the cache was not saved: %v", withoutPath(err))
	}
	f.cache.Unlock()
}

func (f *dischargeRun) withdraw(ctx context.Context) {
	if f.pending == nil || f.pending.Done() {
		return
	}
	if err := f.client.Withdraw(ctx, f.pending); err != nil {
		say("A request stays open until it lapses: %v", strings.TrimPrefix(err.Error(), "tp: "))
	}
}

func (f *dischargeRun) save(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), saveTime)
	defer cancel()
	return f.cache.Save(ctx)
}

func (f *dischargeRun) start(ctx context.Context) (err error) {
	if f.pending, err = f.client.Start(ctx, f.header.String()); f.pending == nil {
		return badInput("%w", err)
	}
	return f.saveDischarges(ctx, err)
}

// resume waits for the flows. It records a refusal, an expiry or a timeout in the cache, so that the runs
// waiting for this one do not each ask the same person again.
func (f *dischargeRun) resume(ctx context.Context) error {
	cause := f.client.Resume(ctx, f.pending)
	cause, lapsed := explainLapse(cause)
	err := f.saveDischarges(ctx, cause)
	if lapsed || hasRefusal(cause) {
		f.cache.Refuse(f.missingTickets(), cache.Refusal{Status: exitStatus(err), Message: safetext.CleanLines(err.Error())})
	} else if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		f.cache.Refuse(f.missingTickets(), cache.Refusal{Status: exitTimeout, Message: "another run timed out, and too little time is left to ask again"})
	}
	return err
}

// explainLapse rewords each 404 from a poll, which means that the flow has expired or was lost.
func explainLapse(err error) (_ error, lapsed bool) {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		var all []error
		for _, part := range joined.Unwrap() {
			part, here := explainLapse(part)
			all, lapsed = append(all, part), lapsed || here
		}
		return errors.Join(all...), lapsed
	}
	if answer, ok := errors.AsType[*tp.Error](err); ok && answer.StatusCode == http.StatusNotFound {
		const plainly = "the request lapsed before anybody approved it, or was lost there; run this again to make a new request"
		return errors.New(strings.Replace(err.Error(), answer.Error(), plainly, 1)), true
	}
	return err, false
}

// saveDischarges caches the discharges obtained so far, and gives stepErr an exit status.
func (f *dischargeRun) saveDischarges(ctx context.Context, stepErr error) error {
	h, err := token.Parse(f.pending.Header())
	if err != nil {
		return err
	}
	for _, t := range h.Tokens {
		if !slices.ContainsFunc(f.header.Tokens, func(had token.Token) bool { return had.Text == t.Text }) {
			f.cache.Keep(t) // never one of the user's own tokens
		}
	}
	f.header = h
	_ = f.save(ctx) // for runs that need only these; finish tries again, and reports
	if hasRefusal(stepErr) {
		return exitError{exitRefused, stepErr}
	}
	return stepErr
}

// hasRefusal reports whether any third party said no, rather than failed.
func hasRefusal(err error) bool {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		return slices.ContainsFunc(joined.Unwrap(), hasRefusal)
	}
	refusal, ok := errors.AsType[*tp.Error](err)
	return ok && wire.IsVerdict(refusal.StatusCode)
}

// missing returns the tickets that the client would ask for now.
func (f *dischargeRun) missing() []*fetch.Need {
	settings := fetch.Client{Ignored: f.flags.ignored}
	settings.FirstParty = f.firstParty
	return settings.Missing(f.header)
}

func (f *dischargeRun) missingTickets() (tickets []string) {
	for _, c := range f.missing() {
		tickets = append(tickets, string(c.Ticket))
	}
	return tickets
}

func (f *dischargeRun) useCache() {
	saved := f.cache.Discharges()
	for _, ticket := range f.missingTickets() {
		if t, ok := saved[ticket]; ok {
			f.header = f.header.With(f.firstParty, t)
		}
	}
}

// announce names each third party that is about to be asked.
func (f *dischargeRun) announce() {
	limit, said := "", map[string]bool{}
	if f.flags.timeout > 0 {
		limit = fmt.Sprintf(" (up to %v)", f.flags.timeout)
	}
	for _, c := range f.missing() {
		if location := strings.TrimRight(c.Location, "/"); !said[location] {
			said[location] = true
			say("Waiting for a discharge from %s%s.", c.Location, limit)
		}
	}
}

func (f *dischargeRun) prompt(page string) error {
	if !f.flags.interactive {
		why := "there is no terminal"
		if inCI() {
			why = "CI is set, so there is no terminal that anyone watches"
		}
		return exitError{exitNeedsPerson, fmt.Errorf("a third party needs a person to visit a page, and %s; pass -interactive to wait for one", why)}
	}
	say("To continue, open %s", page)
	say("If the page shows a code, check that it is %s.", approval.Code(page))
	if !f.flags.noBrowser {
		if err := browser.Open(page); err != nil {
			say("Open it yourself, as %v.", err)
		}
	}
	return nil
}
