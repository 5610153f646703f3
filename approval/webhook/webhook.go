// Package webhook posts each change of a request to a URL, in the background.
package webhook

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/wire"
)

const (
	maxQueued  = 1000
	maxTries   = 8
	firstPause = time.Second     // it doubles, so the tries span about two minutes
	maxPause   = time.Minute     // whatever Retry-After says: Discord's unversioned URLs give it in milliseconds
	maxWait    = 3 * time.Second // of a requester, for the first notice
	tryTimeout = 10 * time.Second
)

var (
	errFull   = errors.New("the webhook's queue is full")
	errSlow   = errors.New("the webhook has not taken the message yet; it is queued")
	errFailed = errors.New("the webhook did not take the message")
	errClosed = errors.New("the webhook's sender has stopped")
)

// A Config says where notices go. Only URL is required.
type Config struct {
	// URL is the chat's webhook. It is a secret, so no part of it is logged.
	URL string

	// Body is the JSON to post, with "$text" wherever the notice's text belongs.
	// Nil posts the fields of an [approval.Request], and a "text" that Slack and
	// Mattermost show.
	Body []byte

	// Transport makes the requests. Nil means [http.DefaultTransport].
	Transport http.RoundTripper

	// Log is told of each failure. Nil means logrus's standard logger.
	Log logrus.FieldLogger
}

// A Sender delivers each request's messages in order, and one message at a time. A 429
// slows them all, and one request's other trouble holds up no other. The URL is a secret, of which it logs no part.
type Sender struct {
	url  *url.URL
	body encoder
	http *http.Client
	log  logrus.FieldLogger

	ctx     context.Context // ends when Close runs out of time
	cancel  context.CancelFunc
	closing chan struct{}
	turn    chan struct{} // a lock
	workers sync.WaitGroup

	mu     sync.Mutex
	queues map[string][]message // by request, while it has a worker
	queued int
}

type message struct {
	body  []byte
	first chan error // gets how the first try went, other than a 429
}

func (m message) report(err error) {
	select {
	case m.first <- err:
	default:
	}
}

// New checks c and returns a Sender. An error names the field at fault, as in "Config.URL".
func New(c Config) (*Sender, error) {
	target, err := origin.Parse(c.URL)
	if err != nil {
		return nil, fmt.Errorf("webhook: Config.URL: the webhook's URL is %w", err)
	}
	body, err := parseBody(c.Body)
	if err != nil {
		return nil, fmt.Errorf("webhook: Config.Body: %w", err)
	}
	if c.Log == nil {
		c.Log = logrus.StandardLogger()
	}
	// A redirect would turn the POST into a GET, or take the link elsewhere.
	noRedirect := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	s := &Sender{
		url: target, body: body, http: &http.Client{Transport: c.Transport, Timeout: tryTimeout, CheckRedirect: noRedirect}, log: c.Log,
		closing: make(chan struct{}), turn: make(chan struct{}, 1), queues: map[string][]message{},
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s, nil
}

// Notify is for [approval.Page.Notify]. The page tells a requester that reviewers have had
// the first notice, so for that one it waits a moment, and returns nil only if the webhook
// took it. It does not wait for the others.
func (s *Sender) Notify(_ context.Context, r approval.Request) error {
	body, err := s.body(r)
	if err != nil {
		return err
	}
	m := message{body, make(chan error, 1)}
	if err := s.enqueue(r.ID, m); err != nil || r.State != approval.Waiting || len(r.ApprovedBy) > 0 {
		return err
	}
	select {
	case err := <-m.first:
		return err
	case <-time.After(maxWait):
		return errSlow
	}
}

func (s *Sender) enqueue(id string, m message) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.isClosing():
		return errClosed
	case s.queued == maxQueued:
		return errFull
	}
	queue, working := s.queues[id]
	s.queues[id] = append(queue, m)
	s.queued++
	if !working {
		s.workers.Go(func() { s.work(id) })
	}
	return nil
}

// Close gives each queued message one more try, until ctx ends.
func (s *Sender) Close(ctx context.Context) {
	defer s.cancel()
	defer context.AfterFunc(ctx, s.cancel)()
	s.mu.Lock()
	if !s.isClosing() {
		close(s.closing)
	}
	s.mu.Unlock()
	s.workers.Wait()
}

func (s *Sender) isClosing() bool {
	select {
	case <-s.closing:
		return true
	default:
		return false
	}
}

func (s *Sender) work(id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.queues[id]) > 0 {
		m := s.queues[id][0]
		s.mu.Unlock()
		s.deliver(s.log.WithField("flow", id), m)
		s.mu.Lock()
		s.queues[id] = s.queues[id][1:]
		s.queued--
	}
	delete(s.queues, id)
}

func (s *Sender) deliver(log logrus.FieldLogger, m message) {
	s.turn <- struct{}{}
	defer func() { <-s.turn }()
	for try := 1; ; try++ {
		last := try == maxTries || s.isClosing()
		status, retryAfter, err := s.post(m.body)
		if err == nil {
			m.report(nil)
			return
		}
		limited := status == http.StatusTooManyRequests
		entry := log.WithFields(logrus.Fields{"try": try, logrus.ErrorKey: s.explain(err)})
		if last || !limited && status != 0 && status != http.StatusRequestTimeout && status/100 != 5 {
			m.report(errFailed)
			entry.Error("webhook: a message was not delivered")
			return
		}
		entry.Warn("webhook: a message will be sent again")
		pause := min(max(firstPause<<(try-1), retryAfter), maxPause)
		if limited { // it keeps the turn, so that the others wait too
			s.sleep(pause)
			continue
		}
		m.report(errFailed)
		<-s.turn
		s.sleep(pause)
		s.turn <- struct{}{}
	}
}

func (s *Sender) sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-s.closing:
	}
}

// post returns a status of zero if there was no answer.
func (s *Sender) post(body []byte) (status int, retryAfter time.Duration, err error) {
	request, err := http.NewRequestWithContext(s.ctx, http.MethodPost, s.url.String(), bytes.NewReader(body))
	if err != nil {
		return 0, 0, err
	}
	request.Header.Set("Content-Type", wire.ContentJSON)
	answer, err := s.http.Do(request)
	if err != nil {
		return 0, 0, err
	}
	_, _ = io.CopyN(io.Discard, answer.Body, 4<<10) // so that the connection serves again
	_ = answer.Body.Close()
	if answer.StatusCode/100 == 2 {
		return answer.StatusCode, 0, nil
	}
	retryAfter, _ = wire.ParseSeconds(answer.Header.Get("Retry-After"))
	return answer.StatusCode, retryAfter, fmt.Errorf("it answered HTTP %d", answer.StatusCode)
}

// explain returns err's cause without the URL. Even its host may be the secret.
func (s *Sender) explain(err error) string {
	if outer, ok := errors.AsType[*url.Error](err); ok {
		err = outer.Err
	}
	if outer, ok := errors.AsType[*net.OpError](err); ok {
		err = outer.Err
	}
	// Go quotes a malformed answer, which may echo the request.
	cause, _, _ := strings.Cut(err.Error(), ` "`)
	return strings.ReplaceAll(cause, s.url.Hostname(), "[host]")
}
