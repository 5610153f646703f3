package redisstore_test

import (
	"context"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestHashMustMatchWhole(t *testing.T) {
	t.Parallel()
	ctx, client := t.Context(), testdb.Redis(t).Client(t)
	store := newStore(t, nil, client)
	expectNothingOpens := func(damage func(hash string) string) {
		record := v1Record(v1User, v1Poll)
		record["user"], record["poll"] = damage(record["user"]), damage(record["poll"])
		NoError(t, client.HSet(ctx, v1Key, record).Err())
		for _, err := range EveryNoteStep(ctx, store, v1User, v1Poll) {
			ErrorIs(t, err, tp.ErrNotFound)
		}
	}
	for i := range 16 {
		expectNothingOpens(func(hash string) string { return hash[:i] })
		expectNothingOpens(func(hash string) string { return hash[:i] + string([]byte{hash[i] ^ 1}) + hash[i+1:] })
	}
}

// sameKey sends each script that has arguments to one key, as if ids collided.
type sameKey struct{ sendTwice }

func (sameKey) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if strings.HasPrefix(cmd.Name(), "eval") && len(cmd.Args()) > 4 {
			cmd.Args()[3] = v1Key
		}
		return next(ctx, cmd)
	}
}

func TestInsertNeverReplacesAFlow(t *testing.T) {
	t.Parallel()
	ctx, client := t.Context(), testdb.Redis(t).Client(t)
	client.AddHook(sameKey{})
	NoError(t, client.HSet(ctx, v1Key, v1Record(v1User, v1Poll)).Err())
	_, _, err := newStore(t, nil, client).Insert(ctx, Decided)
	ErrorHas(t, err, "id in use")
	Equal(t, "record", client.HGetAll(ctx, v1Key).Val(), v1Record(v1User, v1Poll))
}
