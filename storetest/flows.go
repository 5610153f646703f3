package storetest

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/macfly-go/tp"
)

const (
	rounds = 20
	racers = 8
)

// race starts the racers together, and waits for them all.
func race(run func(racer int)) {
	start := make(chan struct{})
	var wg sync.WaitGroup
	for i := range racers {
		wg.Go(func() {
			<-start
			run(i)
		})
	}
	close(start)
	wg.Wait()
}

func (s *suite) finalDecision() {
	ctx, f := s.Context(), s.start()
	s.must(s.server.AbortUserInteractive(ctx, f.user, "first"))
	for _, err := range []error{
		s.server.DischargePoll(ctx, f.poll),
		s.server.DischargeUserInteractive(ctx, f.user),
		s.server.AbortUserInteractive(ctx, f.user, "first"),
	} {
		s.expectError("a second decision", err, tp.ErrAlreadyDecided)
	}
	if w := s.poll(f.poll, "", 0); w.Code != 200 || !strings.Contains(w.Body.String(), `"error":"first"`) {
		s.Errorf("the poll got %d without the first decision", w.Code)
	}
	err := s.server.DischargeUserInteractive(ctx, f.user)
	if !errors.Is(err, tp.ErrAlreadyDecided) || !errors.Is(err, tp.ErrNotFound) {
		s.Errorf("a decision after collection: %v, want both ErrAlreadyDecided and ErrNotFound", err)
	}
}

func (s *suite) racingDecisions() {
	deciders := []func(context.Context, string, string) error{s.server.AbortPoll, s.server.AbortUserInteractive}
	for range rounds {
		f := s.start()
		var errs [racers]error
		race(func(i int) {
			errs[i] = deciders[i%2](s.Context(), []string{f.poll, f.user}[i%2], fmt.Sprint("racer ", i))
		})
		var winners []int
		for i, err := range errs {
			if err == nil {
				winners = append(winners, i)
			} else if !errors.Is(err, tp.ErrAlreadyDecided) {
				s.Fatalf("a losing decision: %v, want ErrAlreadyDecided", err)
			}
		}
		if len(winners) != 1 {
			s.Fatalf("%d racing decisions succeeded, want 1", len(winners))
		}
		if body := s.poll(f.poll, "", 0).Body.String(); !strings.Contains(body, fmt.Sprint("racer ", winners[0])) {
			s.Fatalf("racer %d won, but the poll got %s", winners[0], body)
		}
	}
}

func (s *suite) racingCollectors() {
	for name, c := range map[string]struct {
		key  func(racer int) string
		want int
	}{
		"no key":         {func(int) string { return "" }, 1},
		"different keys": {func(i int) string { return fmt.Sprint("key", i) }, 1},
		"the same key":   {func(int) string { return "key" }, racers},
	} {
		for range rounds {
			f := s.start()
			s.must(s.server.DischargePoll(s.Context(), f.poll))
			var statuses [racers]int
			race(func(i int) { statuses[i] = s.poll(f.poll, c.key(i), 0).Code })
			count := map[int]int{}
			for _, status := range statuses {
				count[status]++
			}
			if count[200] != c.want || count[404] != racers-c.want {
				s.Fatalf("racing polls with %s got %v, want %d of 200 and the rest 404", name, statuses, c.want)
			}
		}
	}
}

func (s *suite) redelivery() {
	f := s.start()
	if w := s.poll(f.poll, "early", 0); w.Code != 202 {
		s.Fatalf("an undecided poll got %d, want 202", w.Code)
	}
	s.must(s.server.DischargePoll(s.Context(), f.poll))
	first := s.poll(f.poll, "mine", 0)
	if first.Code != 200 {
		s.Fatalf("the first poll got %d, want 200", first.Code)
	}
	for _, key := range []string{"", "early", "other"} {
		if w := s.poll(f.poll, key, 0); w.Code != 404 {
			s.Errorf("a later poll with the key %q got %d, want 404", key, w.Code)
		}
	}
	if w := s.poll(f.user, "mine", 0); w.Code != 404 {
		s.Errorf("the key with the wrong secret got %d, want 404", w.Code)
	}
	s.expectGone(f)
	if again := s.poll(f.poll, "mine", 0); again.Code != 200 || again.Body.String() != first.Body.String() {
		s.Errorf("a repeated poll got %d, want the same 200 again", again.Code)
	}
}

// decisionAroundWait decides just before a held poll reads, and just after it
// has read that there is no decision: the moment at which a hint can go missing.
func (s *suite) decisionAroundWait() {
	hold := int(waitLimit / 2 / time.Second)
	f := s.start()
	s.must(s.server.DischargeUserInteractive(s.Context(), f.user))
	if w := s.poll(f.poll, "", hold); w.Code != 200 {
		s.Errorf("a held poll for a decided flow got %d, want 200", w.Code)
	}

	reads := []int{1}
	if _, atomic := s.store.(tp.AtomicStore); !atomic {
		reads = []int{1, 2} // a poll through a plain store makes two before it waits
	}
	for _, nth := range reads {
		for secret, decide := range map[string]func(flow) error{
			"user": func(f flow) error { return s.server.DischargeUserInteractive(s.Context(), f.user) },
			"poll": func(f flow) error { return s.server.DischargePoll(s.Context(), f.poll) },
		} {
			f, made := s.start(), 0
			s.server.Store = afterRead(s.store, func() {
				if made++; made == nth {
					s.must(decide(f))
				}
			})
			if w := s.poll(f.poll, "", hold); w.Code != 200 {
				s.Fatalf("a decision by the %s secret just after read %d did not wake the poll, which got %d", secret, nth, w.Code)
			}
		}
	}
}

// afterRead returns the store with a hook after each read that a poll makes.
func afterRead(store tp.Store, hook func()) tp.Store {
	if atomic, ok := store.(tp.AtomicStore); ok {
		return hookedAtomic{atomic, hook}
	}
	return hookedPlain{store, hook}
}

type hookedPlain struct {
	tp.Store
	hook func()
}

func (h hookedPlain) GetByPollSecret(ctx context.Context, pollSecret string) (*tp.StoreData, error) {
	defer h.hook()
	return h.Store.GetByPollSecret(ctx, pollSecret)
}

type hookedAtomic struct {
	tp.AtomicStore
	hook func()
}

func (h hookedAtomic) Collect(ctx context.Context, pollSecret, key string) (*tp.StoreData, bool, error) {
	defer h.hook()
	return h.AtomicStore.Collect(ctx, pollSecret, key)
}
