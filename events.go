package tp

import (
	"context"
	"encoding/base64"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/server/ticket"
	"github.com/macfly-go/tp/internal/store/secret"
	"github.com/macfly-go/tp/internal/wire"
)

// An Event is one thing that happened at a [TP]. It holds no secret, ticket or
// discharge. An undecided poll is not an event, and neither is expiry, which
// happens inside the store.
type Event struct {
	Kind EventKind

	// FlowID is the same in all the events of a flow, on every replica, and
	// grants nothing. It is empty if no flow is known. With a store that makes
	// its own secrets it derives from the ticket, so that flows for one ticket
	// share it.
	FlowID string

	// Status is the HTTP status that the TP answered with, if it answered.
	Status int

	// Err is the cause of a refused, invalid or failed event. When a result is
	// collected or redelivered, it is the refusal, or nil for a discharge.
	Err error
}

// An EventKind says what happened. Later releases may add kinds.
type EventKind string

// The kinds of event.
const (
	EventDischarged  EventKind = "discharged"  // an init request got its discharge at once
	EventStarted     EventKind = "started"     // a poll or user-interactive flow began
	EventVisited     EventKind = "visited"     // a request reached the flow's user page
	EventApproved    EventKind = "approved"    // the flow was given a discharge
	EventRefused     EventKind = "refused"     // the application refused, at init or later
	EventWithdrawn   EventKind = "withdrawn"   // the client or the requester gave the flow up
	EventCollected   EventKind = "collected"   // a poll took the result
	EventRedelivered EventKind = "redelivered" // the same client read the result again
	EventInvalid     EventKind = "invalid"     // a request or a decision was bad or late, and changed nothing
	EventFailed      EventKind = "failed"      // the store, the configuration or a handler is at fault
)

// deliveryEvent reports the result that the client got. A decision may have been stored even though its
// call failed, and so have no event of its own.
func deliveryEvent(status int, result wire.Answer, again bool) Event {
	e := Event{Kind: EventCollected, Status: status}
	if again {
		e.Kind = EventRedelivered
	}
	if result.Discharge == "" {
		e.Err = &Error{status, result.Error}
	}
	return e
}

// A flowRef identifies a flow for an event, by one of its secrets and its ticket. Either may be empty.
type flowRef struct {
	secret string
	ticket []byte
}

func refOf(t *ticket.Request) flowRef {
	if t == nil {
		return flowRef{}
	}
	return flowRef{t.UserSecret, t.Sealed}
}

func (f flowRef) id() string { return secret.EventID(f.secret, f.ticket) }

// redact hides the flow's secrets, which a user's store may quote in its errors.
func (f flowRef) redact(err error) error {
	return safetext.Error(err, f.secret, base64.StdEncoding.EncodeToString(f.ticket))
}

func (tp *TP) emit(ctx context.Context, ref flowRef, e Event) {
	if tp.OnEvent == nil && tp.Log == nil {
		return
	}
	e.FlowID, e.Err = ref.id(), ref.redact(e.Err)
	if tp.Log != nil {
		logEvent(tp.Log, e)
	}
	if tp.OnEvent != nil {
		tp.OnEvent(ctx, e)
	}
}

func logEvent(log logrus.FieldLogger, e Event) {
	fields := logrus.Fields{"event": string(e.Kind)}
	if e.FlowID != "" {
		fields["flow"] = e.FlowID
	}
	if e.Status != 0 {
		fields["status"] = e.Status
	}
	if e.Err != nil {
		fields[logrus.ErrorKey] = e.Err.Error()
	}
	level := logrus.InfoLevel
	switch e.Kind {
	case EventInvalid:
		level = logrus.WarnLevel
	case EventFailed:
		level = logrus.ErrorLevel
	}
	log.WithFields(fields).Log(level, "tp: "+string(e.Kind))
}
