package fetch

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/macfly-go/tp/internal/client/exchange"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/token"
)

const pendingVersion = 1

// pendingState is the serialized form of a Pending. Users store it, and replicas
// of several releases share it. So version 1 can gain only fields that may be
// absent, and that an earlier reader can do without.
type pendingState struct {
	Version    int            `json:"version"`
	FirstParty string         `json:"first_party"`
	Header     string         `json:"header"`
	Flows      []pendingFlow  `json:"flows"`
	Queued     []queuedTicket `json:"queued,omitempty"`
}

type pendingFlow struct {
	Location       string `json:"location"`
	Ticket         []byte `json:"ticket"`
	Discharge      string `json:"discharge,omitempty"`
	PollURL        string `json:"poll_url,omitempty"`
	UserURL        string `json:"user_url,omitempty"`
	IdempotencyKey string `json:"idempotency_key,omitempty"`
	Withdrawable   bool   `json:"withdrawable,omitempty"`
	MaxHold        *uint8 `json:"max_hold,omitempty"` // in seconds
}

type queuedTicket struct {
	Position int    `json:"position"` // among the flows and the queued tickets together
	Location string `json:"location"`
	Ticket   []byte `json:"ticket"`
}

// Encode returns b as pending state.
func (b *Batch) Encode() ([]byte, error) {
	state := pendingState{Version: pendingVersion, FirstParty: b.FirstParty, Header: b.header.String()}
	for i, t := range b.where(func(t *ticket) bool { return t.isPending() || t.Done() }) {
		if t.queued {
			state.Queued = append(state.Queued, queuedTicket{i, t.Location, t.Ticket})
		} else {
			state.Flows = append(state.Flows, encodeFlow(&t.Exchange))
		}
	}
	return json.Marshal(state)
}

func encodeFlow(x *exchange.Exchange) pendingFlow {
	stored := pendingFlow{Location: x.Location, Ticket: x.Ticket, Discharge: x.Discharge.Text}
	if f := x.Flow; f != nil {
		stored.PollURL, stored.IdempotencyKey, stored.Withdrawable = f.PollURL.String(), f.IdempotencyKey, f.Withdrawable
		if f.UserURL != nil {
			stored.UserURL = f.UserURL.String()
		}
		if f.HoldWasCut {
			stored.MaxHold = new(uint8(f.MaxHold / time.Second))
		}
	}
	return stored
}

// Decode reads pending state.
func Decode(data []byte) (*Batch, error) {
	var state pendingState
	err := json.Unmarshal(data, &state)
	if state.Version != 0 && state.Version != pendingVersion {
		return nil, fmt.Errorf("it has version %d, and this release reads version %d", state.Version, pendingVersion)
	}
	if err != nil || state.Version == 0 { // the decoder's errors may quote the input
		return nil, errors.New("it is cut short, or did not come from MarshalJSON")
	}
	b := &Batch{FirstParty: state.FirstParty}
	if b.header, err = token.Parse(state.Header); err != nil {
		return nil, err
	}
	for i, f := range state.Flows {
		x, err := f.exchange(state.FirstParty)
		if err != nil {
			return nil, fmt.Errorf("flow %d: %w", i+1, err)
		}
		b.tickets = append(b.tickets, &ticket{Exchange: x})
	}
	for i, q := range state.Queued {
		if q.Position < 0 || q.Position > len(b.tickets) {
			return nil, fmt.Errorf("queued ticket %d: its position is out of range", i+1)
		}
		x := exchange.Exchange{Location: q.Location, Ticket: q.Ticket}
		b.tickets = slices.Insert(b.tickets, q.Position, &ticket{Exchange: x, queued: true})
	}
	return b, nil
}

// exchange restores a stored flow, with the same checks as for a third party's answer.
func (f pendingFlow) exchange(firstParty string) (x exchange.Exchange, err error) {
	x = exchange.Exchange{Location: f.Location, Ticket: f.Ticket}
	if f.Discharge != "" {
		x.Discharge, err = exchange.ParseDischarge(f.Discharge, firstParty, f.Ticket)
		return x, err
	}
	home, err := origin.Parse(f.Location)
	if err != nil {
		return x, fmt.Errorf("its location is %w", err)
	}
	x.Flow = &exchange.Flow{IdempotencyKey: f.IdempotencyKey, Withdrawable: f.Withdrawable}
	if f.MaxHold != nil {
		x.Flow.HoldWasCut, x.Flow.MaxHold = true, time.Duration(*f.MaxHold)*time.Second
	}
	if x.Flow.PollURL, err = exchange.Resolve(home, "poll_url", f.PollURL); err == nil && f.UserURL != "" {
		x.Flow.UserURL, err = exchange.Resolve(home, "user_url", f.UserURL)
	}
	return x, err
}
