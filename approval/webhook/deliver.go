package webhook

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/internal/wire"
)

const (
	maxTries    = 8           // a 429 does not count
	maxPause    = time.Minute // whatever Retry-After says: Discord's unversioned URLs give it in milliseconds
	postTimeout = 10 * time.Second

	notDelivered = "webhook: a message was not delivered"
	willRetry    = "webhook: a message will be sent again"
)

// backoff doubles with each failure, so that maxTries span about two minutes.
func backoff(failures int) time.Duration {
	return min(time.Second<<min(failures-1, maxTries), maxPause)
}

// deliverAll empties the queue until the Sender is closed. A 429 pauses all messages. Any
// other failure delays only the message that met it.
func (s *Sender) deliverAll() {
	rateLimited := 0 // how many 429s in a row
	for n := s.awaitNext(); n != nil; n = s.awaitNext() {
		r := n.request
		if lapsed := r.State == approval.Waiting && !r.Deadline.IsZero() && time.Now().After(r.Deadline); lapsed || !s.outbox.claim(n.saved) {
			s.mu.Lock()
			s.queue.remove(n)
			s.mu.Unlock()
			continue
		}
		wait := s.closing // Close cuts one pause short
		if wait.Err() != nil {
			wait = s.stopped
		}
		status, retryAfter, err := s.post(r)
		if status == http.StatusTooManyRequests {
			rateLimited++
			s.log.WithField("flow", r.ID).WithError(err).Warn(willRetry)
			sleep(wait, cmp.Or(retryAfter, backoff(rateLimited)))
		} else {
			rateLimited = 0
			s.finishTry(n, status, retryAfter, err)
		}
	}
}

// awaitNext returns the notice to send, or nil when it is time to stop.
func (s *Sender) awaitNext() *notice {
	for {
		s.mu.Lock()
		n, queued, closing := s.queue.next(time.Now()), len(s.queue), s.closing.Err() != nil
		s.mu.Unlock()
		var due <-chan time.Time
		switch {
		case n == nil && closing:
			return nil
		case n == nil:
		case s.stopped.Err() != nil:
			s.log.WithField("messages", queued).Warn("webhook: stopped with messages unsent")
			return nil
		case closing || !n.retryAt.After(time.Now()):
			return n
		default:
			due = time.After(time.Until(n.retryAt))
		}
		select {
		case <-due:
		case <-s.queueChanged:
		case <-s.closing.Done():
		}
	}
}

// finishTry removes a notice from the queue, or sets the time of its next try.
func (s *Sender) finishTry(n *notice, status int, retryAfter time.Duration, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.queue.endTurn(n.request.Requester)
	if err == nil {
		n.report(nil)
		s.queue.remove(n)
		s.unsave(n)
		return
	}
	n.report(errFailed)
	n.failures++
	log := s.log.WithFields(logrus.Fields{"flow": n.request.ID, "try": n.failures, logrus.ErrorKey: s.redact(err)})
	switch temporary := status == 0 || status == http.StatusRequestTimeout || status/100 == 5; {
	case !temporary || n.failures == maxTries:
		log.Error(notDelivered)
		s.queue.remove(n)
		s.unsave(n)
	case s.closing.Err() != nil: // if it is saved, another Sender will try
		log.Error(notDelivered)
		s.queue.remove(n)
	default:
		log.Warn(willRetry)
		n.retryAt = time.Now().Add(max(retryAfter, backoff(n.failures)))
	}
}

// post returns a status of zero if there was no answer.
func (s *Sender) post(r approval.Request) (status int, retryAfter time.Duration, err error) {
	body, err := s.body(r)
	if err != nil {
		return 0, 0, err
	}
	request, err := http.NewRequestWithContext(s.stopped, http.MethodPost, s.url.String(), bytes.NewReader(body))
	if err != nil {
		return 0, 0, err
	}
	request.Header.Set("Content-Type", wire.ContentJSON)
	answer, err := s.client.Do(request)
	if err != nil {
		return 0, 0, err
	}
	_, _ = io.CopyN(io.Discard, answer.Body, 4<<10) // so that the connection can be reused
	_ = answer.Body.Close()
	if answer.StatusCode/100 == 2 {
		return answer.StatusCode, 0, nil
	}
	retryAfter, _ = wire.ParseSeconds(answer.Header.Get("Retry-After"))
	return answer.StatusCode, min(retryAfter, maxPause), fmt.Errorf("it answered HTTP %d", answer.StatusCode)
}

// redact returns err's cause without the URL. Even its host may be the secret.
func (s *Sender) redact(err error) string {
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
