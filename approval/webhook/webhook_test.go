package webhook_test

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
	"unicode/utf16"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/approval/webhook"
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
	answer     func(context.Context, message) (status int, err error)
	retryAfter string // "30" by default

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
	if status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable {
		header.Set("Retry-After", cmp.Or(r.retryAfter, "30"))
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

// newSender returns a sender that is stopped when the test ends.
func newSender(t testing.TB, chat http.RoundTripper, log logrus.FieldLogger) *webhook.Sender {
	return startSender(t, webhook.Config{Transport: chat, Log: log})
}

func startSender(t testing.TB, c webhook.Config) *webhook.Sender {
	c.URL = cmp.Or(c.URL, hook.String())
	sender := Must(webhook.New(c))
	t.Cleanup(func() { sender.Close(t.Context()) })
	return sender
}

// posted returns the JSON that is sent for a request.
func posted(t testing.TB, body string, request approval.Request) (sent string, err error) {
	sender, err := webhook.New(webhook.Config{URL: hook.String(), Body: []byte(body), Transport: RoundTripFunc(func(r *http.Request) (*http.Response, error) {
		sent = string(Must(io.ReadAll(r.Body)))
		return &http.Response{StatusCode: http.StatusOK, Body: http.NoBody}, nil
	})})
	if err != nil {
		return "", err
	}
	NoError(t, sender.Notify(t.Context(), request))
	sender.Close(t.Context())
	return sent, nil
}

func sent(t testing.TB, request approval.Request) message {
	log, _ := CaptureLog()
	r := &receiver{}
	sender := newSender(t, r, log)
	NoError(t, sender.Notify(t.Context(), request))
	sender.Close(t.Context())
	return r.got[0]
}

func waiting() approval.Request {
	return approval.Request{
		ID: "1", URL: link, State: approval.Waiting, Purpose: "Deploy.\nNow.", Reason: "v1.2 at 10:30", ApprovedBy: []string{"8"},
		Deadline: time.Date(2100, 1, 2, 3, 4, 0, 0, time.UTC),
		Review: approval.ReviewView{
			Requester: "requester@example.com", Validity: "1 hour", Needs: "2 approvals from members of “sre”", ApprovedBy: []string{"One (one)"},
		},
	}
}

func TestMessagesSayWhatChanged(t *testing.T) {
	const who, why = " `requester＠example․com`. Access for 1 hour.", " Reason: `v1.2 at 10:30`. Approved by `One (one)`. "
	for state, want := range map[approval.State]string{
		approval.Waiting: "Waiting for approval: a request of" + who + " Purpose: `Deploy. Now.`." + why +
			"Needs `2 approvals from members of “sre”`. Answer by 2 Jan 03:04 UTC: ",
		approval.Approved:  "Approved: the request of" + who + why,
		approval.Withdrawn: "Withdrawn: the request of" + who + why,
		approval.Denied:    "Denied: the request of" + who + why + "Denied by `Two (two)`. Why not: `∗not∗ ＿now＿ on my_db`. ",
	} {
		r := waiting()
		if r.State = state; state == approval.Denied {
			r.Review.DeniedBy, r.Review.DenialReason = "Two (two)", "*not* _now_ on my_db"
		}
		Equal(t, "message", sent(t, r), message{r, want + link})
	}
	r := waiting()
	r.Service, r.Summary = "db", "DELETE /orders"
	Has(t, sent(t, r).Text, "To run once on `db`: `DELETE /orders`.")
	Lacks(t, sent(t, r).Text, "1 hour")
}

func TestASpanIsNeverCalledOnce(t *testing.T) {
	for _, state := range []approval.State{approval.Waiting, approval.Approved, approval.Denied, approval.Withdrawn} {
		r := waiting()
		r.State, r.Service, r.Summary, r.Span = state, "db", "write /flags", "10 minutes"
		Has(t, sent(t, r).Text, "To run ANY NUMBER of requests like `write /flags` on `db`, for 10 minutes.")
		Lacks(t, sent(t, r).Text, "once", "1 hour")

		long := strings.Repeat("😀", 3000)
		r.Service, r.Summary, r.Review.Requester = long, long, long
		Has(t, sent(t, r).Text, "ANY NUMBER", "for 10 minutes.")
	}
}

func TestOnlyPeoplesWordsAreShortened(t *testing.T) {
	for _, long := range []string{strings.Repeat("語", 320), strings.Repeat("😀", 500)} {
		r := waiting()
		r.Purpose, r.Reason, r.Review.Requester = long, long, "Admin (admin@example.com)"+long+" (own@example.com)"
		r.Review.ApprovedBy = append(slices.Repeat([]string{long + " (other@example.com)"}, 33), "Last (last)")
		text := sent(t, r).Text
		Has(t, text, "… (own＠example․com)`", "Access for 1 hour", "2 approvals from members of “sre”", "29 more", "Last (last)")
		Equal(t, "fits Discord", len(utf16.Encode([]rune(text))) <= 2000, true)
	}
}

func TestEveryMessageFitsDiscord(t *testing.T) {
	r := waiting()
	r.Review.Needs = "2 approvals from " + strings.Repeat("firstname.lastname@engineering.example.com, ", 45)
	text := sent(t, r).Text
	Has(t, text, "Needs `2 approvals from firstname", "Answer by 2 Jan 03:04 UTC: "+link)
	Equal(t, "45 approvers fit", len(utf16.Encode([]rune(text))) <= 2000, true)

	long := strings.Repeat("😀", 3000)
	r.Service, r.Summary, r.Purpose, r.Reason, r.Review.Requester = long, "DELETE "+long, long, long, long
	r.Review.ApprovedBy = slices.Repeat([]string{long + " (" + strings.Repeat("a", 242) + "@example.com)"}, 45)
	text = sent(t, r).Text
	Has(t, text, "Waiting for approval", "To run once", "DELETE", link)
	Equal(t, "the longest fits", len(utf16.Encode([]rune(text))) <= 2000, true)
}

func TestARetryAfterInMillisecondsPausesForAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log, _ := CaptureLog()
		start, tries := time.Now(), &Recorder[time.Duration]{}
		sender := newSender(t, RoundTripFunc(func(*http.Request) (*http.Response, error) {
			if tries.Add(time.Since(start)) == 1 {
				return &http.Response{StatusCode: http.StatusTooManyRequests, Header: http.Header{"Retry-After": {"1950"}}, Body: http.NoBody}, nil
			}
			return &http.Response{StatusCode: http.StatusOK, Body: http.NoBody}, nil
		}), log)
		NoError(t, sender.Notify(t.Context(), approval.Request{}))
		time.Sleep(time.Hour)
		sender.Close(t.Context())
		Equal(t, "tries", tries.All(), []time.Duration{0, time.Minute})
	})
}

func TestABodyOfOnesOwn(t *testing.T) {
	r := waiting()
	r.Reason = `"}, "$text`
	quoted := string(Must(json.Marshal(sent(t, r).Text)))
	body := Must(posted(t, `{"id": 12345678901234567890, "$text": ["$text", {"a": "\u0024text", "b": "no $text"}, null]}`, r))
	Equal(t, "body", body, `{"$text":[`+quoted+`,{"a":`+quoted+`,"b":"no $text"},null],"id":12345678901234567890}`)

	for _, chat := range []string{"Discord", "Teams"} {
		recipe := Documented("../../docs/notices.md", "(?s)For "+chat+".*?```json\n(.*?)```")
		Has(t, Must(posted(t, recipe, r)), quoted)
	}
	for template, says := range map[string]string{
		"": "not JSON", "{\n“a”: 1}": "line 2", "{\r\r“a”: 1}": "line 3", `{"a": "$text"} {}`: "not JSON", `{"a": "hunter2 $text"}`: "exactly", `{"$text": 1}`: "exactly",
		"{\"a\": \"$text\",\n\"b\": \"Pr\xfcfer\"}": "line 2 has characters that cannot be read",
	} {
		_, err := posted(t, template, r)
		ErrorHas(t, err, "Config.Body", says)
		Lacks(t, err.Error(), "hunter2")
	}
}

func FuzzBody(f *testing.F) {
	f.Add(`{"content": "$text", "n": [1e999]}`, "\"")
	f.Fuzz(func(t *testing.T, template, reason string) {
		if body, err := posted(t, template, approval.Request{Reason: reason}); err == nil {
			Equal(t, "is JSON", json.Valid([]byte(body)), true)
		}
	})
}

func TestTheFirstNoticeCountsOnlyOnceItIsTaken(t *testing.T) {
	for status, says := range map[int]string{404: "did not take", 500: "did not take", 429: "not taken the message yet"} {
		synctest.Test(t, func(t *testing.T) {
			log, _ := CaptureLog()
			sender := newSender(t, &receiver{answer: func(context.Context, message) (int, error) { return status, nil }}, log)
			ErrorHas(t, sender.Notify(t.Context(), approval.Request{State: approval.Waiting}), says)
		})
	}
}

func TestA429SlowsTheWholeSender(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log, _ := CaptureLog()
		var free time.Time
		r := &receiver{answer: func(context.Context, message) (int, error) {
			if time.Now().Before(free) {
				return http.StatusTooManyRequests, nil
			}
			free = time.Now().Add(30 * time.Second)
			return http.StatusOK, nil
		}}
		sender := newSender(t, r, log)
		for i := range 12 {
			NoError(t, sender.Notify(t.Context(), approval.Request{ID: fmt.Sprint(i)}))
		}
		time.Sleep(6 * time.Minute)
		Equal(t, "delivered", len(r.reasons()), 12)
		Equal(t, "tries", r.tries, 23)
	})
}

func FuzzWebhookText(f *testing.F) {
	for _, typed := range []string{
		"<!channel> <@U123> <https://evil.test|here> &lt;", "@here @all a.@channel", "[here](https://evil.test) ![](x)", "www.evil.test evil。test 1.co",
		"`` ` @all \\", "one\ntwo\r\n# three\u2028four\u0085five\v", "mailto:a tel:1", "\u202e\x1b[2J", " ", strings.Repeat("long ", 9000),
	} {
		f.Add(typed)
	}
	active := regexp.MustCompile(`[<>&@*~{\[\]\\\pC\x{2028}\x{2029}]|[.。:][^\s\d]|\D[.。:]\d`)
	invisible := regexp.MustCompile(`[\p{Co}\p{Cn}]|[^\P{Cf}\x{202a}-\x{202e}]`) // which add no line and make no link
	f.Fuzz(func(t *testing.T, typed string) {
		text := sent(t, approval.Request{
			URL: link, State: approval.Waiting, Purpose: typed, Reason: typed, Service: "db", Summary: typed,
			Review: approval.ReviewView{Requester: typed + " (a)", DeniedBy: typed + " (b)", ApprovedBy: []string{typed + " (c)"}, DenialReason: typed},
		}).Text
		rest, endsInLink := strings.CutSuffix(text, " "+link)
		parts := strings.Split(rest, "`")
		if !endsInLink || len(parts) > 17 || len(parts)%2 == 0 || len(text) > 8000 {
			t.Fatalf("malformed: %q", text)
		}
		for i, part := range parts {
			if i%2 == 0 && !ours.MatchString(part) || i%2 == 1 && (part == "" || active.MatchString(invisible.ReplaceAllString(part, "x"))) {
				t.Fatalf("%q may act, in %q", part, text)
			}
		}
	})
}

var ours = regexp.MustCompile(`^(\. )?(Waiting for approval: a request of |To run once on |(Purpose|Reason|Why not|): |(Approved|Denied) by |Answer by 1 Jan 00:00 UTC:)$`)

func TestARetryHoldsUpNobodyElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log, _ := CaptureLog()
		start := time.Now()
		r := &receiver{answer: func(_ context.Context, m message) (int, error) {
			if m.Reason == "a1" && time.Since(start) < time.Second {
				return http.StatusServiceUnavailable, nil
			}
			return http.StatusOK, nil
		}}
		sender := newSender(t, r, log)
		notify := func(reason string) error {
			defer synctest.Wait()
			return sender.Notify(t.Context(), approval.Request{ID: reason[:1], Reason: reason})
		}
		NoError(t, notify("a1"))
		NoError(t, notify("b1"))
		NoError(t, notify("b2"))
		time.Sleep(29 * time.Second)
		Equal(t, "before Retry-After", r.reasons(), []string{"b1", "b2"})
		time.Sleep(2 * time.Second)
		Equal(t, "after it", r.reasons(), []string{"b1", "b2", "a1"})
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
			sender := newSender(t, r, log)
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
		sender := newSender(t, &receiver{answer: func(ctx context.Context, _ message) (int, error) { <-ctx.Done(); return 0, ctx.Err() }}, log)
		for i := range 1000 {
			NoError(t, sender.Notify(t.Context(), approval.Request{ID: fmt.Sprint(i)}))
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
		sender := newSender(t, r, log)
		NoError(t, sender.Notify(t.Context(), approval.Request{Reason: "late"}))
		synctest.Wait()
		status = http.StatusOK
		sender.Close(t.Context())
		Equal(t, "delivered", r.reasons(), []string{"late"})
		Equal(t, "time taken", time.Since(start), 0)
	})
}
