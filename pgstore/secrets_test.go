package pgstore_test

import (
	"testing"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestRowThatNoSecretOpens(t *testing.T) {
	t.Parallel()
	ctx, pool := t.Context(), testdb.Database(t).Pool(t)
	store := newStore(t, nil, pool)
	for name, change := range map[string]string{
		"the first bit of each hash differs": `user_hash = user_hash # B'1'::bit(128), poll_hash = poll_hash # B'1'::bit(128)`,
		"the last bit differs":               `user_hash = user_hash # 1::bit(128), poll_hash = poll_hash # 1::bit(128)`,
		"it has expired, and is not swept":   `expires_at = now()`,
	} {
		t.Run(name, func(t *testing.T) {
			id, user, poll := Insert(t, store)
			Must(pool.Exec(ctx, `UPDATE tp_flows SET `+change+` WHERE id = $1`, id))
			for _, err := range EveryNoteStep(ctx, store, user, poll) {
				ErrorIs(t, err, tp.ErrNotFound)
			}
		})
	}
}
