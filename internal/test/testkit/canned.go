package testkit

import (
	"io"
	"net/http"
	"strings"

	"github.com/macfly-go/tp"
)

// CannedClient answers each request from a function, with no server.
func CannedClient(answer func(*http.Request) (status int, body string, header http.Header), opts ...tp.ClientOption) *tp.Client {
	return tp.NewClient(FirstParty, append(opts, tp.WithHTTP(&http.Client{Transport: RoundTripFunc(func(r *http.Request) (*http.Response, error) {
		status, body, header := answer(r)
		return &http.Response{StatusCode: status, Header: header, Body: io.NopCloser(strings.NewReader(body))}, nil
	})}))...)
}
