package webhook_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/approval/webhook"
	"github.com/macfly-go/tp/internal/store/sealed"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/kv"
)

var oldKey, newKey = bytes.Repeat([]byte{1}, 32), bytes.Repeat([]byte{2}, 32)

// A spyKV records what is written, and can hang.
type spyKV struct {
	kv.Store
	written Recorder[kv.Entry]
	hung    atomic.Bool
}

func (s *spyKV) hang(ctx context.Context) error {
	if s.hung.Load() {
		<-ctx.Done()
		return errors.New("no answer")
	}
	return nil
}

func (s *spyKV) CompareAndSwap(ctx context.Context, bucket, key string, old, value []byte, expires time.Time) (bool, error) {
	if err := s.hang(ctx); err != nil {
		return false, err
	}
	s.written.Add(kv.Entry{Bucket: bucket, Key: key, Value: value})
	return s.Store.CompareAndSwap(ctx, bucket, key, old, value, expires)
}

func (s *spyKV) List(ctx context.Context, buckets []string, after string, limit int) ([]kv.Entry, error) {
	if err := s.hang(ctx); err != nil {
		return nil, err
	}
	return s.Store.List(ctx, buckets, after, limit)
}

// A cluster is a slow chat, and the store that its senders share.
type cluster struct {
	*testing.T
	chat *receiver
	kv   *spyKV
}

func inCluster(t *testing.T, name string, test func(cluster)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) { test(cluster{t, slowChat(), &spyKV{Store: kv.NewMemory(0)}}) })
	})
}

func (c cluster) start(edits ...func(*webhook.Config)) *webhook.Sender {
	log, _ := CaptureLog()
	config := webhook.Config{Transport: c.chat, KV: c.kv, Keys: [][]byte{oldKey}, Log: log}
	for _, edit := range edits {
		edit(&config)
	}
	return startSender(c.T, config)
}

// abandon leaves the requests in the store, unsent.
func (c cluster) abandon(requests ...approval.Request) {
	down := &receiver{answer: func(context.Context, message) (int, error) { return http.StatusBadGateway, nil }}
	sender := c.start(func(c *webhook.Config) { c.Transport = down })
	queue(c.T, sender, requests...)
	sender.Close(c.Context())
}

func (c cluster) expectEachOnce(requests []approval.Request) {
	c.Helper()
	time.Sleep(30 * time.Minute)
	var want []string
	for _, r := range requests {
		want = append(want, r.Reason)
	}
	Equal(c, "delivered", slices.Sorted(slices.Values(c.chat.reasons())), slices.Sorted(slices.Values(want)))
}

func TestFirstNoticesOutliveTheirSender(t *testing.T) {
	inCluster(t, "a graceful restart", func(c cluster) {
		first, requests := c.start(), flood("a", 20)
		queue(c.T, first, requests...)
		first.Close(Within(c.T, 5*time.Second+time.Second/2))
		Equal(c, "sent before the restart", len(c.chat.reasons()), 6)
		c.start()
		c.expectEachOnce(requests)
	})
	inCluster(t, "more than one listing holds, taken over by three", func(c cluster) {
		requests := slices.Concat(flood("a", 250), flood("b", 1))
		c.abandon(requests...)
		c.start()
		c.start()
		c.start()
		time.Sleep(30 * time.Second)
		Equal(c, "b has had a turn", slices.Contains(c.chat.reasons(), "b0"), true)
		c.expectEachOnce(requests)
	})
	inCluster(t, "a new key", func(c cluster) {
		requests := flood("a", 2)
		c.abandon(requests...)
		c.start(func(c *webhook.Config) { c.Keys = [][]byte{newKey, oldKey} })
		c.expectEachOnce(requests)
	})
	inCluster(t, "but not for another chat or key", func(c cluster) {
		c.abandon(asked("a", 0))
		c.start(func(c *webhook.Config) { c.URL = "https://other.example.test/" })
		c.start(func(c *webhook.Config) { c.Keys = [][]byte{newKey} })
		c.expectEachOnce(nil)
	})
	inCluster(t, "or once the request has ended on another replica", func(c cluster) {
		r := asked("a", 0)
		c.abandon(r)
		other, requests := c.start(), append(flood("b", 30), then(r, approval.Denied))
		queue(c.T, other, requests...)
		other.Close(Within(c.T, time.Second/2)) // before the denial's turn
		c.start()
		c.expectEachOnce(requests[:30])
	})
}

func TestReplicasDoNotBothSend(t *testing.T) {
	inCluster(t, "a backlog", func(c cluster) {
		a, b := flood("a", 60), flood("b", 60)
		queue(c.T, c.start(), a...)
		queue(c.T, c.start(), b...)
		c.expectEachOnce(slices.Concat(a, b))
	})
	inCluster(t, "a chat that takes nine seconds to answer", func(c cluster) {
		c.chat.answer = func(context.Context, message) (int, error) { time.Sleep(9 * time.Second); return http.StatusOK, nil }
		requests := flood("a", 10)
		c.start()
		queue(c.T, c.start(), requests...)
		c.expectEachOnce(requests)
	})
	inCluster(t, "a message that the chat refuses is tried once", func(c cluster) {
		c.chat.answer = func(context.Context, message) (int, error) { return http.StatusBadRequest, nil }
		queue(c.T, c.start(), asked("a", 0))
		c.expectEachOnce(nil)
		Equal(c, "tries", c.chat.tries, 1)
	})
}

func TestNoticesGoOutWhileTheStoreHangs(t *testing.T) {
	inCluster(t, "new ones", func(c cluster) {
		c.chat.answer = nil
		sender, start := c.start(), time.Now()
		synctest.Wait()
		c.kv.hung.Store(true)
		for _, r := range flood("a", 10) {
			NoError(c, sender.Notify(c.Context(), r))
		}
		Equal(c, "time for all ten", time.Since(start), time.Second)

		c.kv.hung.Store(false)
		time.Sleep(10 * time.Second)
		NoError(c, sender.Notify(c.Context(), asked("b", 0)))
		Equal(c, "it stores them again afterwards", c.kv.written.Count() > 0, true)
	})
	inCluster(t, "those that were stored", func(c cluster) {
		requests := flood("a", 20)
		queue(c.T, c.start(), requests...)
		c.kv.hung.Store(true)
		c.expectEachOnce(requests)
	})
}

func TestAskingWaitsForOneSealedWrite(t *testing.T) {
	inCluster(t, "", func(c cluster) {
		c.chat.answer = func(context.Context, message) (int, error) {
			Equal(c, "writes before the post", c.kv.written.Count(), 1)
			return http.StatusOK, nil
		}
		NoError(c, c.start().Notify(c.Context(), asked("requester", 0)))
		Lacks(c, fmt.Sprintf("%s", c.kv.written.All()), "requester", link, "hunter")
	})
}

func TestAKVNeedsAKey(t *testing.T) {
	for _, keys := range [][][]byte{nil, {[]byte("short")}} {
		_, err := webhook.New(webhook.Config{URL: hook.String(), KV: kv.NewMemory(0), Keys: keys})
		ErrorHas(t, err, "Config.Keys")
	}
}

// The fixture was stored at the start of testing/synctest's clock. It must never change.
func TestVersion1(t *testing.T) {
	restore := func(c cluster, edit func(*kv.Entry)) {
		var e kv.Entry
		Check(json.Unmarshal(Must(os.ReadFile("testdata/notice-v1.json")), &e))
		edit(&e)
		Must(c.kv.CompareAndSwap(c.Context(), e.Bucket, e.Key, nil, e.Value, time.Now().Add(time.Hour)))
		c.start()
		time.Sleep(time.Minute)
	}
	inCluster(t, "is sent whole", func(c cluster) {
		restore(c, func(*kv.Entry) {})
		Equal(c, "messages", len(c.chat.reasons()), 1)
		Equal(c, "request", c.chat.got[0].Request, fixtureRequest())
	})
	inCluster(t, "a later version is left alone", func(c cluster) {
		restore(c, func(e *kv.Entry) {
			key, contents := Must(sealed.NewKey(oldKey, "webhook outbox")), map[string]any{}
			Check(key.Open(e.Value, &contents, e.Bucket, e.Key))
			contents["v"] = 2
			e.Value = Must(key.Seal(contents, e.Bucket, e.Key))
		})
		Equal(c, "messages and writes", []int{len(c.chat.reasons()), c.kv.written.Count()}, []int{0, 1})
	})
}

func fixtureRequest() approval.Request {
	r := waiting()
	r.ApprovedBy, r.Review.ApprovedBy = []string{}, nil
	r.Requester, r.RequesterName, r.Description, r.Service, r.Summary = "7", "Seven", "What it allows", "db", "DELETE /orders"
	return r
}
