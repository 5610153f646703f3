package tp

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"

	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/token"
)

const pendingVersion = 1

// pendingState is the serialized form of a Pending. Users store it, so a change
// needs a new version, and the old ones must still be read.
type pendingState struct {
	Version    int           `json:"version"`
	FirstParty string        `json:"first_party"`
	Header     string        `json:"header"`
	Flows      []pendingFlow `json:"flows"`
}

type pendingFlow struct {
	Location       string `json:"location"`
	Ticket         []byte `json:"ticket"`
	Discharge      string `json:"discharge,omitempty"`
	PollURL        string `json:"poll_url,omitempty"`
	UserURL        string `json:"user_url,omitempty"`
	IdempotencyKey string `json:"idempotency_key,omitempty"`
}

// LogValue keeps log/slog from writing p's JSON.
func (Pending) LogValue() slog.Value { return slog.StringValue("tp.Pending") }

// MarshalJSON returns p in a versioned form, which is a secret.
func (p Pending) MarshalJSON() ([]byte, error) {
	if p.batch == nil {
		return []byte("null"), nil
	}
	state := pendingState{Version: pendingVersion, FirstParty: p.batch.firstParty, Header: p.batch.header.String()}
	for _, x := range p.where(func(x *exchange) bool { return x.open() || x.done() }) {
		f := pendingFlow{Location: x.location, Ticket: x.ticket, Discharge: x.discharge.Text, IdempotencyKey: x.idempotencyKey}
		if x.open() {
			f.PollURL = x.pollURL.String()
		}
		if x.interactive() {
			f.UserURL = x.userURL.String()
		}
		state.Flows = append(state.Flows, f)
	}
	return json.Marshal(state)
}

// UnmarshalJSON restores what [Pending.MarshalJSON] returned, in this or an
// earlier release. After an error p is unchanged.
func (p *Pending) UnmarshalJSON(data []byte) error {
	if string(data) == "null" {
		return nil
	}
	b, err := decodePending(data)
	if err != nil {
		return fmt.Errorf("tp: pending state: %w", err)
	}
	p.batch = b
	return nil
}

func decodePending(data []byte) (*batch, error) {
	var state pendingState
	err := json.Unmarshal(data, &state)
	if state.Version != 0 && state.Version != pendingVersion {
		return nil, fmt.Errorf("it has version %d, and this release reads version %d", state.Version, pendingVersion)
	}
	if err != nil || state.Version == 0 { // the decoder's errors may quote the input
		return nil, errors.New("it is cut short, or did not come from MarshalJSON")
	}
	b := &batch{firstParty: state.FirstParty}
	if b.header, err = token.Parse(state.Header); err != nil {
		return nil, err
	}
	for i, f := range state.Flows {
		x, err := f.exchange(state.FirstParty)
		if err != nil {
			return nil, fmt.Errorf("flow %d: %w", i+1, err)
		}
		b.exchanges = append(b.exchanges, x)
	}
	return b, nil
}

// exchange holds a stored flow to the same rules as a third party's answer.
func (f pendingFlow) exchange(firstParty string) (x *exchange, err error) {
	x = &exchange{location: f.Location, ticket: f.Ticket}
	if f.Discharge != "" {
		x.discharge, err = parseDischarge(f.Discharge, firstParty, f.Ticket)
		return x, err
	}
	home, err := origin.Parse(f.Location)
	if err != nil {
		return nil, fmt.Errorf("its location is %w", err)
	}
	x.idempotencyKey = f.IdempotencyKey
	if x.pollURL, err = resolve(home, "poll_url", f.PollURL); err == nil && f.UserURL != "" {
		x.userURL, err = resolve(home, "user_url", f.UserURL)
	}
	return x, err
}
