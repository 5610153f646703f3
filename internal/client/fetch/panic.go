package fetch

import (
	"errors"
	"fmt"

	"github.com/macfly-go/tp/internal/client/exchange"
)

// ErrPanic marks a panic in the user's code. That code runs on our goroutines, where a panic would
// otherwise end the process.
var ErrPanic = errors.New("panic")

// CatchPanic returns f's error, or its panic without the secrets of x.
func (c *Client) CatchPanic(x *exchange.Exchange, f func() error) (err error) {
	defer func() {
		switch value := recover().(type) {
		case nil:
		case error:
			err = c.Redact(x, fmt.Errorf("%w: %w", ErrPanic, value))
		default:
			err = c.Redact(x, fmt.Errorf("%w: %v", ErrPanic, value))
		}
	}()
	return f()
}
