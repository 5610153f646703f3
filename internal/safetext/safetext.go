// Package safetext makes other people's text fit for a log, error or terminal.
package safetext

import (
	"net/url"
	"os"
	"regexp"
	"strings"
	"unicode"
)

const (
	redacted = "[redacted]"
	// A shorter secret protects nothing, and hiding it would garble plain words.
	minSecretLength = 8
	maxLocation     = 256
)

// macaroonText matches a macaroon, even if it is percent-encoded or another token is joined to it.
var macaroonText = regexp.MustCompile(`fm(2|1r|1a)_[\w+/=%]{8,}`)

// Clean returns s as one line with no control or text-direction characters.
func Clean(s string) string {
	return strings.TrimSpace(strings.Map(func(r rune) rune {
		switch {
		case unicode.IsSpace(r) && !unicode.Is(unicode.Zs, r):
			return ' '
		case unicode.IsControl(r), unicode.Is(unicode.Bidi_Control, r):
			return -1
		}
		return r
	}, s))
}

// CleanLines is Clean for each line of s.
func CleanLines(s string) string {
	lines := strings.Split(s, "\n")
	for i, line := range lines {
		lines[i] = Clean(line)
	}
	return strings.Join(lines, "\n")
}

// Quoted puts quotation marks around untrusted text, and replaces any such marks inside it.
func Quoted(s string) string {
	return "“" + strings.NewReplacer("“", `"`, "”", `"`).Replace(s) + "”"
}

// Redact returns s cleaned, and without any macaroon or any of the secrets.
func Redact(s string, secrets ...string) string {
	s = Clean(s)
	for _, secret := range secrets {
		if len(secret) >= minSecretLength {
			s = strings.ReplaceAll(s, secret, redacted)
		}
	}
	return macaroonText.ReplaceAllString(s, redacted)
}

// Shorten cuts s to about limit bytes, and marks the cut.
func Shorten(s string, limit int) string {
	if len(s) <= limit {
		return s
	}
	return strings.ToValidUTF8(s[:limit], "") + "…"
}

// Location makes an untrusted location safe to print. It drops a URL's user and query, which may be
// secret.
func Location(location string) string {
	if u, err := url.Parse(location); err == nil && (u.User != nil || u.RawQuery != "") {
		u.User, u.RawQuery = nil, ""
		location = u.String()
	}
	return Shorten(Redact(location), maxLocation)
}

// Error returns err with its text redacted. [errors.Is] and [errors.As] still see err.
func Error(err error, secrets ...string) error {
	if err == nil {
		return nil
	}
	if text := Redact(err.Error(), secrets...); text != err.Error() {
		return Reword(err, text)
	}
	return err
}

// Reword returns an error with the given text, which [errors.Is] and [errors.As] treat as err.
func Reword(err error, text string) error { return &rewordedError{text, err} }

type rewordedError struct {
	text  string
	cause error
}

func (e *rewordedError) Error() string { return e.text }
func (e *rewordedError) Unwrap() error { return e.cause }

// Timeout is needed because [url.Error] calls it without unwrapping.
func (e *rewordedError) Timeout() bool { return os.IsTimeout(e.cause) }
