package login

import (
	"bytes"
	"compress/flate"
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/macfly-go/tp/internal/web"
)

const (
	// Browsers drop a cookie of over 4096 bytes, and some count its attributes.
	maxSessionSize = 4000
	// maxGroupsText bounds what each request unpacks.
	maxGroupsText = 8 << 10
)

// A session is the stored form of a sign-in.
type session struct {
	Version int `json:"v"`
	web.Term
	Subject string `json:"s"`
	Email   string `json:"e,omitempty"`
	Label   string `json:"l,omitempty"`
	Groups  []byte `json:"g,omitempty"` // a JSON list, deflated
}

// signIn sets the session's cookie, whole or not at all.
func (c *cookies) signIn(w http.ResponseWriter, who identity) *problem {
	groups, fits := packGroups(who.groups)
	value, err := c.sessions.Seal(session{
		Version: cookieVersion, Term: web.NewTerm(c.lifetime),
		Subject: who.subject, Email: who.email, Label: who.label, Groups: groups,
	})
	if err != nil {
		return failed.because(err)
	}
	if !fits || cookieSize(c.sessionName, value) > maxSessionSize {
		return tooManyGroups.because(fmt.Errorf("%d groups, and a subject of %d bytes", len(who.groups), len(who.subject)))
	}
	c.Set(w, c.sessionName, value, c.lifetime)
	return nil
}

// signedIn returns who r's session is of.
func (c *cookies) signedIn(r *http.Request) (identity, bool) {
	for _, cookie := range r.CookiesNamed(c.sessionName) {
		var s session
		if c.sessions.Open(cookie.Value, &s) != nil || s.Version != cookieVersion || !s.Lasts(c.lifetime) {
			continue
		}
		if groups, err := unpackGroups(s.Groups); err == nil {
			return identity{subject: s.Subject, email: s.Email, label: s.Label, groups: groups}, true
		}
	}
	return identity{}, false
}

func packGroups(groups []string) (packed []byte, fits bool) {
	if len(groups) == 0 {
		return nil, true
	}
	// None of these can fail on strings and a buffer.
	text, _ := json.Marshal(groups)
	var buffer bytes.Buffer
	w, _ := flate.NewWriter(&buffer, flate.BestCompression)
	_, _ = w.Write(text)
	_ = w.Close()
	return buffer.Bytes(), len(text) <= maxGroupsText
}

func unpackGroups(packed []byte) (groups []string, err error) {
	if len(packed) > 0 {
		err = json.NewDecoder(flate.NewReader(bytes.NewReader(packed))).Decode(&groups)
	}
	return groups, err
}
