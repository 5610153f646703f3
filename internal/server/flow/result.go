package flow

import (
	"cmp"
	"encoding/json"
	"fmt"

	"github.com/macfly-go/tp/internal/wire"
)

// An Outcome is how a flow ended, spelled as the root package's EventKind. It is empty
// while the flow is pending.
type Outcome string

// The outcomes.
const (
	Approved  Outcome = "approved"
	Refused   Outcome = "refused"
	Withdrawn Outcome = "withdrawn"
)

// DefaultRefusal is the message of a refusal that was given none.
const DefaultRefusal = "the request was refused"

// A Result is the stored body of a decided flow: the client's answer, plus fields that only the third
// party reads.
type Result struct {
	wire.Answer
	Note      []byte `json:"note,omitempty"`
	Withdrawn bool   `json:"withdrawn,omitempty"`
}

// NewResult returns the result of a decision. For an approval, the caller adds the discharge.
func NewResult(outcome Outcome, note []byte, message string) (Result, error) {
	r := Result{Note: note}
	switch outcome {
	case Approved:
	case Refused:
		r.Error = cmp.Or(message, DefaultRefusal)
	case Withdrawn:
		r.Error, r.Withdrawn = cmp.Or(message, "the request was withdrawn"), true
	default:
		return r, fmt.Errorf("a flow cannot have the outcome %q", outcome)
	}
	return r, nil
}

// Outcome returns how the result's flow ended.
func (r Result) Outcome() Outcome {
	switch {
	case r.Withdrawn:
		return Withdrawn
	case r.Discharge == "" || r.Error != "":
		return Refused
	default:
		return Approved
	}
}

// Body returns the result as it is stored.
func (r Result) Body() []byte {
	body, _ := json.Marshal(r) // strings and bytes always encode
	return body
}

// ParseResult reads a stored body, and also returns the part to send to the client. A body that the
// application stored itself is sent unchanged.
func ParseResult(body []byte) (r Result, public []byte) {
	if json.Unmarshal(body, &r) != nil {
		return Result{}, body
	}
	if r.Note == nil && !r.Withdrawn {
		return r, body
	}
	return r, r.Encode()
}
