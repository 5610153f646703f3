package login

import (
	"bytes"
	"compress/flate"
	"encoding/json"
	"fmt"
	"net/http"
	"time"
)

const (
	// Browsers drop a cookie of over 4096 bytes, and some count its attributes.
	maxSessionSize = 4000
	// maxGroupsText bounds what each request unpacks.
	maxGroupsText = 8 << 10
)

// A session is the stored form of a sign-in. Times are Unix milliseconds.
type session struct {
	Version int    `json:"v"`
	Started int64  `json:"t"`
	Expires int64  `json:"x"`
	Subject string `json:"s"`
	Email   string `json:"e,omitempty"`
	Label   string `json:"l,omitempty"`
	Groups  []byte `json:"g,omitempty"` // a JSON list, deflated
}

// signIn sets the session's cookie, whole or not at all.
func (c *cookies) signIn(w http.ResponseWriter, who identity) *problem {
	now := time.Now()
	groups, fits := packGroups(who.groups)
	value, err := c.sessions.Seal(session{
		Version: cookieVersion, Started: now.UnixMilli(), Expires: now.Add(c.lifetime).UnixMilli(),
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

// signedIn returns who r's session is of. That lasts for the lifetime that it was
// given or the one now configured, whichever is shorter.
func (c *cookies) signedIn(r *http.Request) (identity, bool) {
	for _, cookie := range r.CookiesNamed(c.sessionName) {
		var s session
		if c.sessions.Open(cookie.Value, &s) != nil || s.Version != cookieVersion {
			continue
		}
		if time.Now().UnixMilli() >= min(s.Expires, s.Started+c.lifetime.Milliseconds()) {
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
