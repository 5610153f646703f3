package exchange

import (
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/safetext"
)

// A networkError is a request that got no answer. The flow may still be open.
type networkError struct{ cause *url.Error }

func (e networkError) Error() string { return e.cause.Err.Error() }
func (e networkError) Unwrap() error { return e.cause }

// Unreachable reports whether err is the lack of an answer.
func Unreachable(err error) bool { return errors.As(err, new(networkError)) }

// unreachable returns the failure of a request, with only the origin of its URL.
func (c *Client) unreachable(x *Exchange, r request, err error) error {
	op := r.method[:1] + strings.ToLower(r.method[1:])
	return networkError{&url.Error{Op: op, URL: r.url.Scheme + "://" + r.url.Host, Err: c.Redact(x, withoutURL(err))}}
}

// withoutURL drops the URL that net/http puts in front of an error.
func withoutURL(err error) error {
	if u, ok := errors.AsType[*url.Error](err); ok && u.Err != nil {
		return withoutURL(u.Err)
	}
	return err
}

// A waitError asks whoever gets it to wait before trying again.
type waitError struct {
	error
	left func() time.Duration
}

func (e *waitError) Unwrap() error { return e.error }

// WaitUntil wraps err so that [RetryAfter] returns the time left until end.
func WaitUntil(err error, end time.Time) error {
	return &waitError{err, func() time.Duration { return max(time.Until(end), 0) }}
}

// RetryAfter returns the wait that err asks for: the longest, if it joins several.
func RetryAfter(err error) (wait time.Duration, asked bool) {
	switch err := err.(type) { //nolint:errorlint // errors.As would stop at the first of several
	case *waitError:
		return err.left(), true
	case interface{ Unwrap() error }:
		return RetryAfter(err.Unwrap())
	case interface{ Unwrap() []error }:
		for _, part := range err.Unwrap() {
			if d, ok := RetryAfter(part); ok {
				wait, asked = max(wait, d), true
			}
		}
	}
	return wait, asked
}

// Redact returns err without the secrets of x and of the client.
func (c *Client) Redact(x *Exchange, err error) error {
	if err == nil {
		return nil
	}
	return safetext.Error(err, c.secrets(x)...)
}

// secrets returns the texts to remove from errors about x. A longer one comes before its parts.
func (c *Client) secrets(x *Exchange) []string {
	secrets := append(c.Credentials.secrets(), base64.StdEncoding.EncodeToString(x.Ticket))
	var urls []*url.URL
	if base, err := origin.Parse(x.Location); err == nil {
		urls = append(urls, initURL(base))
	}
	if f := x.Flow; f != nil {
		secrets, urls = append(secrets, f.IdempotencyKey), append(urls, f.PollURL)
		for _, u := range []*url.URL{f.PollURL, f.UserURL} {
			if u != nil {
				secrets = append(secrets, u.String(), u.EscapedPath(), u.RawQuery, path.Base(u.EscapedPath()))
			}
		}
	}
	if jar := c.HTTP.Jar; jar != nil {
		for _, u := range urls {
			for _, cookie := range jar.Cookies(u) {
				secrets = append(secrets, cookie.Value)
			}
		}
	}
	return secrets
}

// WrapError prefixes err with x's third party.
func (x *Exchange) WrapError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("tp: third party %s: %w", safetext.Location(x.Location), err)
}
