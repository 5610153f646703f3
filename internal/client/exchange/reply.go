package exchange

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/macfly-go/tp/internal/safetext"
	"github.com/macfly-go/tp/internal/wire"
)

const (
	maxResponseBody = 1 << 20
	maxPlainMessage = 256
	maxJSONMessage  = 4096
)

// A reply is a third party's response, read and closed.
type reply struct {
	wire.Answer
	status        int
	header        http.Header
	url           *url.URL // the URL that answered, after redirects
	body          []byte   // nil if it was over the limit
	lossyRedirect string   // names a redirect that dropped the request's body
}

// parse decodes a body that was read up to one byte past the limit.
func (r *reply) parse(body []byte) error {
	if len(body) > maxResponseBody {
		if r.succeeded() {
			return errors.New("the response is over the limit of 1 MiB")
		}
		return nil
	}
	r.body = bytes.TrimPrefix(body, []byte(wire.ByteOrderMark))
	if json.Unmarshal(r.body, &r.Answer) != nil {
		r.Answer = wire.Answer{}
	}
	return nil
}

// withRedirectCause adds the lossy redirect to err, if there was one.
func (r *reply) withRedirectCause(err error) error {
	switch {
	case err == nil || r.lossyRedirect == "":
		return err
	case r.Error != "" && r.status != http.StatusMethodNotAllowed:
		return fmt.Errorf("%s: %w", r.lossyRedirect, err)
	}
	return safetext.Reword(err, r.lossyRedirect) // the answer itself is irrelevant, such as a login page
}

func (r *reply) succeeded() bool { return r.status >= 200 && r.status <= 299 }

// endsFlow reports whether the answer to a poll is a decision, or says that there is no such flow.
func (r *reply) endsFlow() bool {
	return r.succeeded() && (r.Error != "" || r.Discharge != "") || r.status == http.StatusNotFound
}

// refusal returns the reply as an error, without the secrets that it may echo.
func (c *Client) refusal(x *Exchange, r *reply) error {
	secrets := c.secrets(x)
	msg := safetext.Shorten(safetext.Redact(r.Error, secrets...), maxJSONMessage)
	if msg == "" && r.isPlainText() {
		msg = safetext.Redact(string(r.body), secrets...)
	}
	if msg == "" {
		msg = http.StatusText(r.status)
	}
	if msg == "" {
		msg = fmt.Sprintf("status %d", r.status)
	}
	err := c.NewError(r.status, msg)
	if delay, asked := r.retryAfter(); asked {
		return &waitError{err, func() time.Duration { return delay }}
	}
	return err
}

func (r *reply) isPlainText() bool {
	text := bytes.TrimSpace(r.body)
	return len(text) > 0 && len(text) <= maxPlainMessage && utf8.Valid(text) &&
		text[0] != '<' && text[0] != '{' && !strings.Contains(r.header.Get("Content-Type"), "html")
}

// retryAfter returns the delay that the reply asks for, if it asks for one.
func (r *reply) retryAfter() (time.Duration, bool) {
	value := strings.TrimSpace(r.header.Get(wire.HeaderRetryAfter))
	if delay, ok := wire.ParseSeconds(value); ok || value == "" {
		return delay, ok
	}
	date, err := http.ParseTime(value)
	if err != nil {
		return 0, false
	}
	skew, _ := r.clockSkew()
	return max(date.Sub(time.Now().Add(skew)), 0), true
}

// clockSkew returns how far the server's clock is ahead of ours, if it says. Date
// counts whole seconds, so a small difference means nothing.
func (r *reply) clockSkew() (skew time.Duration, skewKnown bool) {
	date, err := http.ParseTime(r.header.Get("Date"))
	if skew := time.Until(date); err == nil && skew.Abs() > 3*time.Second {
		return skew, true
	}
	return 0, err == nil
}
