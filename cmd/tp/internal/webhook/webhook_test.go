package webhook_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/cmd/tp/internal/webhook"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

const link = "https://auth.example.test/approve/abc"

var hook = Must(url.Parse("https://hunter1.example.test/hunter2?hunter3"))

type message struct {
	approval.Request
	Text string
}

// A receiver is the webhook. It keeps what it answered with a 200.
type receiver struct {
	answer func(context.Context, message) (status int, err error)

	mu    sync.Mutex
	tries int
	got   []message
}

func (r *receiver) RoundTrip(request *http.Request) (*http.Response, error) {
	var m message
	Check(json.NewDecoder(request.Body).Decode(&m))
	status, err := http.StatusOK, request.Context().Err()
	if r.answer != nil && err == nil {
		status, err = r.answer(request.Context(), m)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.tries++; err != nil {
		return nil, err
	} else if status == http.StatusOK {
		r.got = append(r.got, m)
	}
	header := http.Header{"Location": {"/elsewhere"}}
	if status == http.StatusTooManyRequests {
		header.Set("Retry-After", "30")
	}
	return &http.Response{StatusCode: status, Header: header, Body: io.NopCloser(strings.NewReader("hunter2"))}, nil
}

func (r *receiver) reasons() (all []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range r.got {
		all = append(all, m.Reason)
	}
	return all
}

func sent(t testing.TB, request approval.Request) message {
	log, _ := CaptureLog()
	r := &receiver{}
	sender := webhook.New(hook, r, log)
	NoError(t, sender.Notify(t.Context(), request))
	sender.Close(t.Context())
	return r.got[0]
}

func TestMessagesSayWhatChanged(t *testing.T) {
	r := approval.Request{
		ID: "1", URL: link, Description: "Deploy.\nFor an hour.", Reason: "v1.2 at 10:30", Requester: "7", RequesterName: "requester@example.com",
		ApprovedBy: []string{"8", "9"}, Deadline: time.Date(2000, 1, 2, 3, 4, 0, 0, time.UTC),
	}
	const who, why = " `requester＠example․com`.", " Reason: `v1.2 at 10:30`. Approvals: 2. "
	for state, want := range map[approval.State]string{
		approval.Waiting:   "Waiting for approval: a request of" + who + " For: `Deploy. For an hour.`." + why + "Answer by 2 Jan 03:04 UTC: ",
		approval.Approved:  "Approved: the request of" + who + why,
		approval.Withdrawn: "Withdrawn: the request of" + who + why,
		approval.Denied:    "Denied: the request of" + who + why,
	} {
		r.State, r.DeniedBy = state, map[approval.State]string{approval.Denied: "6"}[state]
		Equal(t, "message", sent(t, r), message{r, want + link})
	}
}

func FuzzWebhookText(f *testing.F) {
	for _, typed := range []string{
		"<!channel> <@U123> <https://evil.test|here> &lt;", "@here @all a.@channel", "[here](https://evil.test) ![](x)", "www.evil.test evil。test 1.co",
		"`` ` @all \\", "one\ntwo\r\n# three\u2028four\u0085five\v", "mailto:a tel:1", "\u202e\x1b[2J", " ", strings.Repeat("long ", 9000),
	} {
		f.Add(typed)
	}
	active := regexp.MustCompile(`[<>&@\[\]\\\pC\x{2028}\x{2029}]|[.。:][^\s\d]|\D[.。:]\d`)
	invisible := regexp.MustCompile(`[\p{Co}\p{Cn}]|[^\P{Cf}\x{202a}-\x{202e}]`) // which add no line and make no link
	f.Fuzz(func(t *testing.T, typed string) {
		text := sent(t, approval.Request{
			URL: link, State: approval.Waiting, Description: typed, Reason: typed, Requester: typed, DeniedBy: typed, ApprovedBy: []string{typed},
		}).Text
		rest, endsInLink := strings.CutSuffix(text, " "+link)
		parts := strings.Split(rest, "`")
		if !endsInLink || len(parts) > 7 || len(parts)%2 == 0 || len(text) > 16000 {
			t.Fatalf("malformed: %q", text)
		}
		for i, part := range parts {
			if i%2 == 0 && !ours.MatchString(part) || i%2 == 1 && (part == "" || active.MatchString(invisible.ReplaceAllString(part, "x"))) {
				t.Fatalf("%q may act, in %q", part, text)
			}
		}
	})
}

var ours = regexp.MustCompile(`^(\. )?(Waiting for approval: a request of |For: |Reason: |Approvals: 1\. Answer by 1 Jan 00:00 UTC:)$`)

func TestRetriesKeepOrderAndHoldUpNobodyElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log, _ := CaptureLog()
		start := time.Now()
		r := &receiver{answer: func(_ context.Context, m message) (int, error) {
			if m.Reason == "a1" && time.Since(start) < time.Second {
				return http.StatusTooManyRequests, nil
			}
			return http.StatusOK, nil
		}}
		sender := webhook.New(hook, r, log)
		notify := func(reason string) error {
			defer synctest.Wait()
			return sender.Notify(t.Context(), approval.Request{ID: reason[:1], Reason: reason})
		}
		NoError(t, notify("a1"))
		ErrorHas(t, notify("a2"), "failing")
		ErrorHas(t, notify("b1"), "failing")
		NoError(t, notify("b2"))
		time.Sleep(29 * time.Second)
		Equal(t, "before Retry-After", r.reasons(), []string{"b1", "b2"})
		time.Sleep(2 * time.Second)
		Equal(t, "after it", r.reasons(), []string{"b1", "b2", "a1", "a2"})
	})
}

func TestTriesAreBoundedAndLoggedWithoutTheURL(t *testing.T) {
	for _, c := range []struct {
		status, tries int
		err           error
	}{
		{500, 8, nil}, {404, 1, nil}, {307, 1, nil},
		{0, 8, &net.OpError{Op: "dial", Addr: &net.TCPAddr{Port: 4242}, Err: &net.DNSError{Name: hook.Host, Err: "no such host"}}},
		{0, 8, errors.New(`malformed HTTP response "POST /hunter2"`)},
	} {
		synctest.Test(t, func(t *testing.T) {
			log, logged := CaptureLog()
			r := &receiver{answer: func(context.Context, message) (int, error) { return c.status, c.err }}
			sender := webhook.New(hook, r, log)
			NoError(t, sender.Notify(t.Context(), approval.Request{ID: "1", URL: link}))
			time.Sleep(time.Hour)
			sender.Close(t.Context())
			Equal(t, fmt.Sprint("tries after ", c), r.tries, c.tries)
			Has(t, logged.String(), "was not delivered", "flow=1")
			Lacks(t, logged.String(), "hunter", "4242", link)
		})
	}
}

func TestAHungWebhookFillsTheQueueAndHoldsUpNeitherPageNorStop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log, _ := CaptureLog()
		start := time.Now()
		sender := webhook.New(hook, &receiver{answer: func(ctx context.Context, _ message) (int, error) { <-ctx.Done(); return 0, ctx.Err() }}, log)
		for i := range 1000 {
			NoError(t, sender.Notify(t.Context(), approval.Request{ID: fmt.Sprint(i % 10)}))
		}
		ErrorHas(t, sender.Notify(t.Context(), approval.Request{}), "full")
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		sender.Close(ctx)
		Equal(t, "time taken", time.Since(start), time.Second)
		ErrorHas(t, sender.Notify(t.Context(), approval.Request{}), "stopped")
	})
}

func TestCloseSendsWhatWasWaitingForItsNextTry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log, _ := CaptureLog()
		status, start := http.StatusBadGateway, time.Now()
		r := &receiver{answer: func(context.Context, message) (int, error) { return status, nil }}
		sender := webhook.New(hook, r, log)
		NoError(t, sender.Notify(t.Context(), approval.Request{Reason: "late"}))
		synctest.Wait()
		status = http.StatusOK
		sender.Close(t.Context())
		Equal(t, "delivered", r.reasons(), []string{"late"})
		Equal(t, "time taken", time.Since(start), 0)
	})
}
