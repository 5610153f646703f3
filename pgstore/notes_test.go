package pgstore_test

import (
	"context"
	"testing"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestSwapLifetimes(t *testing.T) {
	t.Parallel()
	server := testdb.Database(t)
	for _, mode := range []string{"cache_statement", "exec", "simple_protocol"} {
		pool := server.Pool(t, "default_query_exec_mode="+mode)
		ExpectSwapLifetimes(t, newStore(t, nil, pool), func(id string) int {
			return query[int](pool, `SELECT round(extract(epoch FROM expires_at - now()) / 60)::int FROM tp_flows WHERE id = $1`, id)
		})
	}
}

// The rival's transaction stays open until the step is waiting for its row.
func TestStepSeesTheWriteThatItWaitedFor(t *testing.T) {
	t.Parallel()
	ctx, pool := t.Context(), testdb.Database(t).Pool(t)
	store := newStore(t, nil, pool)
	for _, c := range []struct {
		before, rival string
		step          func(user, poll string) error
		want          error
	}{
		{`status = 0`, `body = 'rival'`, func(user, _ string) error { return store.SwapByUserSecret(ctx, user, nil, Decided, 0) }, tp.ErrNoteChanged},
		{`status = 0`, `status = 200`, func(_, poll string) error { return store.UpdateByPollSecret(ctx, poll, Decided) }, tp.ErrAlreadyDecided},
		{`status = 200`, `collector = 1::bit(128)`, func(_, poll string) error {
			_, _, err := store.Collect(ctx, poll, "key")
			return err
		}, tp.ErrNotFound},
	} {
		id, user, poll := Insert(t, store)
		Must(pool.Exec(ctx, `UPDATE tp_flows SET `+c.before+` WHERE id = $1`, id))
		rival := Must(pool.Begin(ctx))
		t.Cleanup(func() { _ = rival.Rollback(context.Background()) })
		Must(rival.Exec(ctx, `UPDATE tp_flows SET `+c.rival+` WHERE id = $1`, id))
		result := make(chan error, 1)
		go func() { result <- c.step(user, poll) }()
		Eventually(t, "the step waits", func() bool {
			return query[bool](pool, `SELECT count(*) > 0 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`)
		})
		NoError(t, rival.Commit(ctx))
		ErrorIs(t, <-result, c.want)
		Equal(t, "the rival's write stands", query[bool](pool, `SELECT `+c.rival+` FROM tp_flows WHERE id = $1`, id), true)
	}
}
