package web

import "time"

// A Term is the time of a sign-in, in Unix milliseconds. Sessions embed it, so it is part
// of their stored formats.
type Term struct {
	Started int64 `json:"t"`
	Expires int64 `json:"x"`
}

// NewTerm returns one that starts now.
func NewTerm(lifetime time.Duration) Term {
	now := time.Now()
	return Term{now.UnixMilli(), now.Add(lifetime).UnixMilli()}
}

// Lasts goes by the lifetime that the term was given or the one now configured, whichever
// is shorter.
func (t Term) Lasts(lifetime time.Duration) bool {
	return time.Now().UnixMilli() < min(t.Expires, t.Started+lifetime.Milliseconds())
}
