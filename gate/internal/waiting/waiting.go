// Package waiting has the rules for one call at a gate that waits, as a state machine with
// no clock and no I/O. Package core carries out each Action, and reports an Event.
//
// Calls for the same request share one stored record, which outlives them. Its states are:
//
//	none -> Asking -> Open -> Approved -> none, once it has run
//	                       -> Refused  -> none, once it has expired
//
// The record only saves reviewers from being asked twice. The ledger decides who runs.
package waiting

// A State is how far the review in a record has got. The values are stored.
type State string

// The states.
const (
	Asking   State = "asking" // one call is asking the third party, so the others pause
	Open     State = "open"
	Approved State = "approved"
	Refused  State = "refused"
)

// An Action is what a call must do next.
type Action int

// The actions. Those from Run on end the call.
const (
	Load     Action = iota // read the record
	Claim                  // store an Asking record, if there is none
	Pause                  // give the call that is asking a moment
	Ask                    // begin a review at the third party
	Poll                   // wait for the review's result
	Save                   // store what Ask or Poll has learned
	Withdraw               // take back a review that could not be stored
	Admit                  // verify the caller and the approval, and spend it
	Remove                 // delete the record, unless it has changed

	Run
	AnswerWaiting
	AnswerDenied
	AnswerUsed
	AnswerFailed
)

// Ends reports whether the action is a call's last.
func (a Action) Ends() bool { return a >= Run }

// A Result is how an Action went.
type Result int

// The results. Any action can have Failed.
const (
	Failed    Result = iota
	Done             // for Load, Ask and Poll, with a State
	NotFound         // the store has no record, or the third party no such review
	NotStored        // a write has failed, and is known not to have happened
	Invalid          // the approval has expired, been revoked, or does not verify
	Conflict         // another call came first: it changed the record, or spent the approval
	WaitEnded        // during a Pause or a Poll
)

// An Event is what happened in an Action.
type Event struct {
	Result     Result
	State      State
	CallerLeft bool
}

// A Call is the state of one call. Its first action is Load.
type Call struct {
	// Reusable is for an approval that covers any number of requests, and so is kept.
	Reusable bool

	// ConfirmsAlone is set once Ask has given a link that only the caller can pass on.
	ConfirmsAlone bool

	action      Action
	saving      State
	afterRemove Action
	hasAsked    bool
}

// Step takes what happened in the last action, and returns the next.
func (c *Call) Step(e Event) Action {
	c.action = c.next(e)
	// Once the caller has left, the call only finishes storing what it knows.
	if finishing := c.action == Save || c.action == Withdraw || c.action == Remove || c.action == Ask; e.CallerLeft && !finishing {
		c.action = AnswerFailed
	}
	return c.action
}

func (c *Call) next(e Event) Action {
	type step struct {
		Action
		Result
	}
	switch (step{c.action, e.Result}) {
	case step{Load, NotFound}:
		if !c.hasAsked { // one call asks reviewers once at most
			return Claim
		}
	case step{Load, Done}:
		return actionFor(e.State)

	case step{Claim, Done}:
		c.hasAsked = true
		return Ask
	case step{Claim, Conflict}, step{Pause, Done}:
		return Load
	case step{Pause, WaitEnded}, step{Poll, WaitEnded}:
		return AnswerWaiting

	case step{Ask, Done}, step{Poll, Done}:
		c.saving = e.State
		return Save
	case step{Ask, Failed}:
		return c.removeThen(AnswerFailed)

	case step{Save, Done}:
		if c.saving == Open && c.ConfirmsAlone {
			return AnswerWaiting
		}
		return actionFor(c.saving)
	case step{Save, Conflict}:
		if c.saving == Open { // the claim ran out, and another call has asked meanwhile
			return Withdraw
		}
		return actionFor(c.saving)

	case step{Save, NotStored}:
		if c.saving == Open { // no later call could find the review
			return Withdraw
		}

	case step{Admit, Done}:
		if c.Reusable {
			return Run
		}
		return c.removeThen(Run)
	case step{Admit, Conflict}:
		return c.removeThen(AnswerUsed)
	case step{Poll, NotFound}, step{Admit, Invalid}, step{Withdraw, Done}:
		return c.removeThen(Load)

	case step{Remove, Done}:
		return c.afterRemove
	case step{Remove, Failed}:
		if c.afterRemove != Load { // which would find the same record again
			return c.afterRemove
		}
	}
	return AnswerFailed
}

func (c *Call) removeThen(next Action) Action {
	c.afterRemove = next
	return Remove
}

func actionFor(state State) Action {
	switch state {
	case Asking:
		return Pause
	case Open:
		return Poll
	case Approved:
		return Admit
	case Refused:
		return AnswerDenied
	}
	return AnswerFailed
}
