package login

import (
	"cmp"
	"net/http"
	"time"

	"github.com/macfly-go/tp/internal/origin"
)

const (
	requestTimeout = 10 * time.Second
	maxAnswer      = 1 << 20
	maxRedirects   = 5
)

// restrictClient returns a copy of base that bounds an answer's time and size, and that
// carries no secret through a redirect to another origin.
func restrictClient(base *http.Client) *http.Client {
	client := *cmp.Or(base, &http.Client{})
	client.Timeout = cmp.Or(client.Timeout, requestTimeout)
	client.Transport = boundedTransport{client.Transport}
	client.CheckRedirect = func(next *http.Request, via []*http.Request) error {
		if len(via) > maxRedirects || !origin.Same(next.URL, via[0].URL) {
			return http.ErrUseLastResponse
		}
		return nil
	}
	return &client
}

type boundedTransport struct{ base http.RoundTripper }

func (t boundedTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := cmp.Or(t.base, http.DefaultTransport).RoundTrip(r)
	if err == nil && response.Body != nil {
		response.Body = http.MaxBytesReader(nil, response.Body, maxAnswer)
	}
	return response, err
}
