package webhook_test

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/approval/webhook"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// slowChat takes one message a second.
func slowChat() *receiver {
	var mu sync.Mutex
	var free time.Time
	return &receiver{retryAfter: "1", answer: func(context.Context, message) (int, error) {
		mu.Lock()
		defer mu.Unlock()
		if time.Now().Before(free) {
			return http.StatusTooManyRequests, nil
		}
		free = time.Now().Add(time.Second)
		return http.StatusOK, nil
	}}
}

// asked returns a first notice. Its Reason is its ID.
func asked(requester string, number int) approval.Request {
	id := fmt.Sprint(requester, number)
	return approval.Request{ID: id, Reason: id, Requester: requester, URL: link, State: approval.Waiting, Deadline: time.Now().Add(time.Hour)}
}

// then returns later news of a request.
func then(r approval.Request, state approval.State, approvers ...string) approval.Request {
	r.State, r.ApprovedBy, r.Reason = state, approvers, fmt.Sprint(r.ID, " ", state, approvers)
	return r
}

// queue hands over the requests in order, and lets no time pass.
func queue(t *testing.T, sender *webhook.Sender, requests ...approval.Request) {
	for _, r := range requests {
		go func() { _ = sender.Notify(t.Context(), r) }()
		synctest.Wait()
	}
}

func flood(requester string, count int) (all []approval.Request) {
	for i := range count {
		all = append(all, asked(requester, i))
	}
	return all
}

func withSlowChat(t *testing.T, name string, test func(*testing.T, *webhook.Sender, *receiver)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			log, _ := CaptureLog()
			chat := slowChat()
			test(t, newSender(t, chat, log), chat)
		})
	})
}

func TestTheOrderOfNotices(t *testing.T) {
	withSlowChat(t, "requesters take turns", func(t *testing.T, sender *webhook.Sender, chat *receiver) {
		queue(t, sender, slices.Concat(flood("a", 4), flood("b", 2), flood("c", 1))...)
		time.Sleep(time.Minute)
		Equal(t, "order", chat.reasons(), []string{"a0", "a1", "b0", "c0", "a2", "b1", "a3"})
	})
	withSlowChat(t, "a flood that fills the queue delays another by two seconds", func(t *testing.T, sender *webhook.Sender, chat *receiver) {
		queue(t, sender, flood("a", 1010)...)
		ErrorHas(t, sender.Notify(t.Context(), asked("a", 2000)), "full")
		start := time.Now()
		NoError(t, sender.Notify(t.Context(), asked("b", 0)))
		Equal(t, "delay", time.Since(start), 2*time.Second)
		time.Sleep(time.Hour)
		Equal(t, "delivered", len(chat.reasons()), 1001)
	})
	withSlowChat(t, "a full queue drops news before a first notice", func(t *testing.T, sender *webhook.Sender, chat *receiver) {
		for _, r := range flood("a", 1001) {
			queue(t, sender, then(r, approval.Withdrawn))
		}
		NoError(t, sender.Notify(t.Context(), asked("a", 2000)))
	})
	withSlowChat(t, "a first notice goes before news", func(t *testing.T, sender *webhook.Sender, chat *receiver) {
		queue(t, sender, asked("a", 0), then(asked("a", 0), approval.Denied), then(asked("b", 0), approval.Waiting, "x"), asked("a", 1), asked("c", 0))
		time.Sleep(time.Minute)
		Equal(t, "order", chat.reasons(), []string{"a0", "a1", "c0", "b0 waiting[x]", "a0 denied[]"})
	})
	withSlowChat(t, "only the latest news is sent", func(t *testing.T, sender *webhook.Sender, chat *receiver) {
		ended, voted := asked("b", 0), asked("c", 0)
		queue(t, sender, asked("a", 0), ended, then(ended, approval.Approved, "x", "y"), then(ended, approval.Waiting, "x"),
			voted, then(voted, approval.Waiting, "x", "y"), then(voted, approval.Waiting, "x"))
		time.Sleep(time.Minute)
		Equal(t, "order", chat.reasons(), []string{"a0", "c0 waiting[x y]", "b0 approved[x y]"})
	})
	withSlowChat(t, "nobody is asked to answer after the deadline", func(t *testing.T, sender *webhook.Sender, chat *receiver) {
		late := asked("b", 0)
		late.Deadline = time.Now().Add(time.Second / 2)
		queue(t, sender, asked("a", 0), late)
		time.Sleep(time.Minute)
		Equal(t, "sent", chat.reasons(), []string{"a0"})
	})
	withSlowChat(t, "Close keeps to the chat's rate", func(t *testing.T, sender *webhook.Sender, chat *receiver) {
		queue(t, sender, flood("a", 5)...)
		sender.Close(Within(t, time.Minute))
		Equal(t, "delivered", len(chat.reasons()), 5)
		Equal(t, "tries", chat.tries, 10)
	})
}
