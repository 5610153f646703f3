package approval_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A hookedStore lets a test act inside some of the store's steps.
type hookedStore struct {
	*tp.MemoryStore
	beforeWithdrawal func()
	down             bool
	updates          int
}

func hook(o *office) *hookedStore {
	store := &hookedStore{MemoryStore: o.TP.Store.(*tp.MemoryStore)}
	o.TP.Store = store
	return store
}

func (s *hookedStore) SwapByPollSecret(ctx context.Context, secret string, note []byte, data *tp.StoreData, lifetime time.Duration) error {
	s.beforeWithdrawal()
	return s.MemoryStore.SwapByPollSecret(ctx, secret, note, data, lifetime)
}

func (s *hookedStore) GetByUserSecret(ctx context.Context, secret string) (*tp.StoreData, error) {
	if s.down {
		return nil, tp.ErrStoreUnavailable
	}
	return s.MemoryStore.GetByUserSecret(ctx, secret)
}

func (s *hookedStore) UpdateByUserSecret(ctx context.Context, secret string, data *tp.StoreData) error {
	s.updates++
	return s.MemoryStore.UpdateByUserSecret(ctx, secret, data)
}

func (s *hookedStore) UpdateByPollSecret(ctx context.Context, secret string, data *tp.StoreData) error {
	s.updates++
	return s.MemoryStore.UpdateByPollSecret(ctx, secret, data)
}

func TestWithdrawalLosesNoChange(t *testing.T) {
	inOffice(t, "", func(o *office) {
		posts := [][2]string{{"dev", "ask"}, {"ops1", "approve"}}
		hook(o).beforeWithdrawal = func() {
			if len(posts) > 0 {
				o.expect(o.post(posts[0][0], posts[0][1], "REASON"), 200)
				posts = posts[1:]
			}
		}
		o.start(twoOnCall)
		NoError(o, o.client.Withdraw(o.Context(), o.pending))
		synctest.Wait()
		Equal(o, "states", o.states(), []approval.State{waiting, waiting, approval.Withdrawn})
		Equal(o, "approvers in the last notice", o.notices.All()[2].ApprovedBy, []string{"ops1"})
	})
}

func TestAStoreThatEmbedsOursSeesPlainDecisions(t *testing.T) {
	inOffice(t, "", func(o *office) {
		store := hook(o)
		o.start()
		o.expect(o.post("dev", "approve"), 200)
		Equal(o, "updates", store.updates, 1)

		o.start()
		o.expect(Call(o.TP.Handler(nil, o.Page), "DELETE", o.pollURL(), ""), 204)
		Equal(o, "with a withdrawal", store.updates, 2)

		o.ask(bySecurity)
		o.expect(o.post("security", "approve"), 200)
		Equal(o, "and none for a review", store.updates, 2)
	})
	inOffice(t, "and OnEvent's own swaps still compare", func(o *office) {
		other := StartFlow(o.TP)
		NoError(o, o.TP.SwapNote(o.Context(), other.User, tp.NoteChange{New: []byte("held")}))
		var err error
		o.TP.OnEvent = func(ctx context.Context, e tp.Event) {
			if e.Kind == tp.EventApproved {
				err = o.TP.SwapNote(ctx, other.User, tp.NoteChange{Outcome: tp.EventRefused})
			}
		}
		o.start()
		o.post("dev", "approve")
		ErrorIs(o, err, tp.ErrNoteChanged)
	})
}

func TestWaitingPageOutlastsAnOutage(t *testing.T) {
	inOffice(t, "", func(o *office) {
		store := hook(o)
		o.ask(twoOnCall)
		store.down = true
		w := o.get("dev")
		Equal(o, "status and Refresh", fmt.Sprint(w.Code, w.Header()["Refresh"]), "503 [5]")
		Equal(o, "Refresh after a post", o.post("ops1", "approve").Header().Get("Refresh"), "")
	})
}

func TestSecondClickWhileReviewersAreBeingNotified(t *testing.T) {
	inOffice(t, "", func(o *office) {
		o.Notify = func(context.Context, approval.Request) error {
			o.expect(o.post("dev", "ask", "REASON"), 200, "are being sent a notice")
			return nil
		}
		o.ask(twoOnCall)
		o.expect(o.get("dev"), 200, "have been sent a notice")
	})
}

// An exactMunger knows its pages by one path alone.
type exactMunger struct{}

func (exactMunger) UserSecretToURL(secret string) string { return "/approve?s=" + secret }

func (exactMunger) UserSecretFromRequest(r *http.Request) (string, error) {
	if r.URL.Path != "/approve" {
		return "", tp.ErrNotFound
	}
	return r.URL.Query().Get("s"), nil
}

func TestEverybodyGetsTheClientsLink(t *testing.T) {
	for _, munger := range []tp.UserSecretMunger{exactMunger{}, Pages, tp.PrefixMunger("/tp/a/"), tp.PrefixMunger(site + "/tp/a/")} {
		for _, stripped := range []string{"", "/tp"} {
			inOffice(t, "", func(o *office) {
				o.TP.Store, o.handler = Must(tp.NewMemoryStore(munger, 10)), http.StripPrefix(stripped, o.handler)
				o.LoginURL = func(pageURL string) string { return pageURL }
				o.ask(twoOnCall)
				Equal(o, "the reviewers' link", o.notices.All()[0].URL, o.url)
				Equal(o, "the login's", o.get("nobody").Header().Get("Location"), o.url)
			})
		}
	}
}

func TestLinkOfAPageWithItsOwnMiddleware(t *testing.T) {
	inOffice(t, "", func(o *office) {
		o.handler = o.TP.Handler(nil, o.TP.UserRequestMiddleware(o.Page))
		o.ask(twoOnCall)
		Equal(o, "the reviewers' link", o.notices.All()[0].URL, o.url)
	})
}

func TestUnusualAccounts(t *testing.T) {
	defer delete(staff, "odd")
	inOffice(t, "a name that looks like another's address", func(o *office) {
		staff["odd"] = person("odd", "")
		staff["odd"].Name = "Name of dev (dev@example.com)"
		o.start(twoOnCall)
		o.post("odd", "ask", "REASON")
		o.expect(o.get("ops1"), 200, "(dev@example.com) (odd)")
	})
	inOffice(t, "groups that leave no room for votes", func(o *office) {
		staff["odd"] = person("odd", "", strings.Repeat("x", 30_000))
		o.start(twoOnCall)
		o.expect(o.post("odd", "ask", "REASON"), 403, "too large to store")
		Equal(o, "notices", o.notices.Count(), 0)
	})
}

func TestNoPromiseToRememberOutsideHandler(t *testing.T) {
	inOffice(t, "", func(o *office) {
		o.Remember, o.handler = time.Hour, o.TP.Handler(nil, o.Page)
		o.start()
		w := o.get("dev")
		o.expect(w, 200, "Approve this request?")
		Lacks(o, w.Body.String(), "asked again")
	})
}
