// Package webhook tells reviewers of requests in a chat, such as Slack, Mattermost,
// Discord or Teams. Call [New], and give [Sender.Notify] to an [approval.Page].
//
// docs/notices.md is the manual.
package webhook

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/kv"
)

// maxWait is how long a requester waits to learn whether the chat took their first notice.
const maxWait = 3 * time.Second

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

	// KV keeps each request's first notice until it is sent. If this process ends
	// first, any Sender with the same URL, KV and key sends it. While KV is nil or
	// failing, notices are sent from memory.
	KV kv.Store

	// Keys are required with KV, and are 32 random bytes each. The first seals what
	// is stored, and all open it.
	Keys [][]byte

	// Transport makes the requests. Nil means [http.DefaultTransport].
	Transport http.RoundTripper

	// Log is told of each failure. Nil means logrus's standard logger.
	Log logrus.FieldLogger
}

// A Sender posts one message at a time, in the background. First notices go before later
// news, and requesters take turns. Changes of one request that are waiting together become
// one message. A message may arrive twice. A Sender is safe for concurrent use.
type Sender struct {
	url    *url.URL
	body   encoder
	client *http.Client
	log    logrus.FieldLogger
	outbox *outbox // nil without a KV

	closing      context.Context // ends when Close is called
	stopped      context.Context // ends when Close runs out of time
	close, stop  context.CancelFunc
	queueChanged chan struct{}
	goroutines   sync.WaitGroup

	mu    sync.Mutex
	queue queue
}

// New checks c and starts a Sender, which runs until it is closed. An error names the
// field at fault, as in "Config.URL".
func New(c Config) (*Sender, error) {
	if c.Log == nil {
		c.Log = logrus.StandardLogger()
	}
	// A redirect would turn the POST into a GET, or take the link elsewhere.
	noRedirect := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	s := &Sender{
		client: &http.Client{Transport: c.Transport, Timeout: postTimeout, CheckRedirect: noRedirect},
		log:    c.Log, queueChanged: make(chan struct{}, 1),
	}
	var err error
	if s.url, err = origin.Parse(c.URL); err != nil {
		return nil, fmt.Errorf("webhook: Config.URL: the webhook's URL is %w", err)
	}
	if s.body, err = parseBody(c.Body); err != nil {
		return nil, fmt.Errorf("webhook: Config.Body: %w", err)
	}
	if s.outbox, err = newOutbox(c); err != nil {
		return nil, fmt.Errorf("webhook: Config.Keys: %w", err)
	}
	s.closing, s.close = context.WithCancel(context.Background())
	s.stopped, s.stop = context.WithCancel(context.Background())
	s.goroutines.Go(s.deliverAll)
	if s.outbox != nil {
		s.goroutines.Go(s.watchOutbox)
	}
	return s, nil
}

// Notify queues a message, and is for [approval.Page.Notify]. The page tells a requester
// whether reviewers have been told. So for a first notice Notify waits up to three seconds,
// and returns nil only if the chat took it. It does not wait for later news.
func (s *Sender) Notify(_ context.Context, r approval.Request) error {
	if !isFirst(r) {
		return s.enqueue(&notice{request: r})
	}
	timeout := time.After(maxWait)
	result := make(chan error, 1)
	if err := s.enqueue(&notice{request: r, urgent: true, saved: s.outbox.save(r), result: result}); err != nil {
		return err
	}
	select {
	case err := <-result:
		return err
	case <-timeout:
		return errSlow
	}
}

func (s *Sender) enqueue(n *notice) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing.Err() != nil {
		return errClosed
	}
	if n.request.State != approval.Waiting {
		s.unsave(n) // so that no replica sends the first notice after this
	}
	if dropped := s.queue.add(n); dropped != nil {
		s.unsave(dropped)
		if dropped == n {
			return errFull
		}
		s.log.WithField("flow", dropped.request.ID).WithError(errFull).Error(notDelivered)
	}
	select {
	case s.queueChanged <- struct{}{}:
	default:
	}
	return nil
}

// unsave removes the request's first notice from the outbox, in the background.
func (s *Sender) unsave(n *notice) {
	if s.outbox != nil {
		s.goroutines.Go(func() { s.outbox.remove(n.request.ID) })
	}
}

// watchOutbox queues the stored notices that no Sender has a claim on.
func (s *Sender) watchOutbox() {
	for s.closing.Err() == nil {
		for saved := range s.outbox.unclaimed(s.closing) {
			_ = s.enqueue(&notice{request: saved.Request, urgent: true, saved: saved}) // nobody is waiting for the result
		}
		sleep(s.closing, watchInterval)
	}
}

// Close sends what is queued, until ctx ends. A message that fails is not tried again,
// unless the chat only asked for a pause. Unsent first notices stay in the KV.
func (s *Sender) Close(ctx context.Context) {
	defer s.stop()
	defer context.AfterFunc(ctx, s.stop)()
	s.mu.Lock()
	s.close()
	s.mu.Unlock()
	s.goroutines.Wait()
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
