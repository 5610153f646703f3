package redisstore_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/redisstore"
	"github.com/macfly-go/tp/storetest"
)

func newStore(t testing.TB, m tp.UserSecretMunger, client redis.UniversalClient, opts ...redisstore.Option) *redisstore.Store {
	store := Must(redisstore.New(m, client, opts...))
	t.Cleanup(func() { Check(store.Close()) })
	return store
}

func runSuite(t *testing.T, client redis.UniversalClient) {
	storetest.Run(t, func(t *testing.T, m tp.UserSecretMunger, lifetime time.Duration) tp.Store {
		return newStore(t, m, client, redisstore.WithLifetime(lifetime))
	})
}

func subscribers(t *testing.T, client *redis.Client) int64 {
	return client.PubSubNumSub(t.Context(), "tp:changed").Val()["tp:changed"]
}

func TestSingleNode(t *testing.T) {
	t.Parallel()
	runSuite(t, testdb.Redis(t).Client(t))
}

func TestCluster(t *testing.T) {
	Long(t)
	t.Parallel()
	nodes := testdb.RedisCluster(t, documentedACL()+" "+documentedRules("Cluster"))
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{nodes[0].Addr}, RouteRandomly: true, Username: aclUser, Password: aclPassword})
	t.Cleanup(func() { Check(client.Close()) })
	runSuite(t, client)
	for _, node := range nodes {
		expectNothingDenied(t, node)
		Equal(t, "a node has flows", node.Client(t).DBSize(t.Context()).Val() > 0, true)
	}
}

func TestSentinel(t *testing.T) {
	Long(t)
	t.Parallel()
	master, sentinel := testdb.RedisSentinel(t)
	client := redis.NewFailoverClient(&redis.FailoverOptions{MasterName: testdb.MasterName, SentinelAddrs: []string{sentinel.Addr}})
	t.Cleanup(func() { Check(client.Close()) })
	runSuite(t, client)

	store := newStore(t, nil, client)
	_, user, poll := Insert(t, store)
	direct := master.Client(t)
	NoError(t, direct.Set(t.Context(), "marker", 1, 0).Err()) // WAIT covers its own connection's last write
	Equal(t, "replicas that have the flow", direct.Wait(t.Context(), 1, time.Minute).Val(), 1)
	ExpectHint(t, store, poll, func() {
		master.Crash()
		Eventually(t, "the replica has taken over", func() bool {
			err := store.UpdateByUserSecret(t.Context(), user, Decided)
			if err != nil {
				ErrorIs(t, err, tp.ErrStoreUnavailable)
			}
			return err == nil
		})
	})
	Equal(t, "data", Must(store.GetByPollSecret(t.Context(), poll)), Decided)
}

func hash(secret string) string {
	sum := sha256.Sum256([]byte(secret))
	return string(sum[:16])
}

// Format 1 is spelled out here, since every later release must read it.
const v1User, v1Poll, v1Key = "AAAAAAAAAAAAAAAA-USER", "AAAAAAAAAAAAAAAA-POLL", "tp:flow:AAAAAAAAAAAAAAAA"

func v1Record(user, poll string) map[string]string {
	return map[string]string{"v": "1", "user": hash(user), "poll": hash(poll), "ticket": "ticket", "status": "0", "body": ""}
}

func TestStoredFormat(t *testing.T) {
	t.Parallel()
	ctx, client := t.Context(), testdb.Redis(t).Client(t)
	store := newStore(t, nil, client, redisstore.WithKeyPrefix("app:"))
	id, user, poll := Insert(t, store)
	key := "app:flow:" + id
	Equal(t, "keys", client.Keys(ctx, "*").Val(), []string{key})
	Equal(t, "record", client.HGetAll(ctx, key).Val(), v1Record(user, poll))
	Equal(t, "lifetime", client.PTTL(ctx, key).Val().Round(time.Minute), 15*time.Minute)

	NoError(t, store.UpdateByUserSecret(ctx, user, Decided))
	_, _, err := store.Collect(ctx, poll, "IDEMPOTENCY")
	NoError(t, err)
	Equal(t, "time left after collection", client.PTTL(ctx, key).Val().Round(20*time.Second), time.Minute)
	record := client.HGetAll(ctx, key).Val()
	Equal(t, "collector", record["collector"], hash("IDEMPOTENCY"))
	Lacks(t, fmt.Sprint(record), user[len(id):], poll[len(id):], "IDEMPOTENCY")
	_, err = store.GetByPollSecret(ctx, id+"-"+record["poll"])
	Equal(t, "a stolen hash as a secret", err, tp.ErrNotFound)

	NoError(t, client.HSet(ctx, v1Key, v1Record(v1User, v1Poll)).Err())
	Equal(t, "a stored flow", Must(newStore(t, nil, client).GetByUserSecret(ctx, v1User)), &tp.StoreData{Ticket: []byte("ticket")})
}

func TestUnreadableRecordIsLeftAlone(t *testing.T) {
	t.Parallel()
	ctx, client := t.Context(), testdb.Redis(t).Client(t)
	store := newStore(t, nil, client)
	for says, damage := range map[string]func(key string) error{
		`version "2"`: func(key string) error { return client.HSet(ctx, key, "v", 2).Err() },
		`version ""`:  func(key string) error { return client.Set(ctx, key, "other", 0).Err() },
		"malformed":   func(key string) error { return client.HSet(ctx, key, "status", "soon").Err() },
	} {
		id, user, poll := Insert(t, store)
		NoError(t, damage("tp:flow:"+id))
		before := client.Dump(ctx, "tp:flow:"+id).Val()
		for _, err := range EveryNoteStep(ctx, store, user, poll) {
			ErrorHas(t, err, says)
			Equal(t, "taken for absence", errors.Is(err, tp.ErrNotFound), false)
		}
		Equal(t, "record", client.Dump(ctx, "tp:flow:"+id).Val(), before)
	}
}

func TestOutageAndFullness(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testdb.Redis(t)
	client := redis.NewClient(&redis.Options{Addr: server.Addr, MaxRetries: -1, DialerRetries: 1})
	t.Cleanup(func() { Check(client.Close()) })
	store := newStore(t, nil, client)
	_, user, poll := Insert(t, store)

	NoError(t, client.ConfigSet(ctx, "maxmemory", "1").Err())
	_, _, err := store.Insert(ctx, Decided)
	ErrorIs(t, err, tp.ErrStoreFull)
	NoError(t, store.SwapByUserSecret(ctx, user, nil, noted("one"), time.Hour))
	NoError(t, store.SwapByUserSecret(ctx, user, []byte("one"), noted("two"), 0))
	Equal(t, "noted while full", Must(store.PeekByUserSecret(ctx, user)), noted("two"))
	NoError(t, store.UpdateByUserSecret(ctx, user, Decided))
	data, _, err := store.Collect(ctx, poll, "key")
	NoError(t, err)
	Equal(t, "collected while full", data, Decided)

	server.Crash()
	_, _, err = store.Insert(ctx, Decided)
	for _, err := range append(EveryNoteStep(ctx, store, user, poll), err) {
		ErrorIs(t, err, tp.ErrStoreUnavailable)
	}
}

// sendTwice does what go-redis does when a reply is lost.
type sendTwice struct{ between func() }

func (sendTwice) DialHook(next redis.DialHook) redis.DialHook { return next }
func (sendTwice) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}
func (h sendTwice) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if strings.HasPrefix(cmd.Name(), "eval") && next(ctx, cmd) == nil {
			h.between()
		}
		return next(ctx, cmd)
	}
}

func TestCommandSentTwice(t *testing.T) {
	t.Parallel()
	client := testdb.Redis(t).Client(t)
	client.AddHook(sendTwice{func() {}})
	store := newStore(t, nil, client)
	_, user, poll := Insert(t, store)
	NoError(t, store.UpdateByUserSecret(t.Context(), user, Decided))
	ErrorIs(t, store.UpdateByUserSecret(t.Context(), user, Decided), tp.ErrAlreadyDecided)
	data, _, err := store.Collect(t.Context(), poll, "")
	NoError(t, err)
	Equal(t, "data", data, Decided)
}

func TestWakeUps(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testdb.Redis(t)
	client := server.Client(t)
	watcher := newStore(t, nil, client)
	Eventually(t, "the store listens", func() bool { return subscribers(t, client) == 1 })
	NoError(t, client.ClientKillByFilter(ctx, "TYPE", "pubsub").Err())

	// The timer hints only at flows that are over, so this hint is a notification.
	// A count of subscribers is not enough: go-redis subscribes again for a moment
	// before the store closes the failed subscription.
	_, user, poll := Insert(t, watcher)
	decider := newStore(t, nil, server.Client(t))
	hints, stop := watcher.Watch(ctx, poll)
	defer stop()
	Eventually(t, "the store listens again", func() bool {
		NoError(t, decider.UpdateByUserSecret(ctx, user, &tp.StoreData{}))
		return len(hints) > 0
	})
	Eventually(t, "each store has one subscription", func() bool { return subscribers(t, client) == 2 })

	NoError(t, client.Do(ctx, "ACL", "SETUSER", "default", "resetchannels").Err())
	_, user, poll = Insert(t, watcher) // of which no notification is on its way
	ExpectHint(t, watcher, poll, func() { NoError(t, decider.UpdateByUserSecret(ctx, user, Decided)) })
}

func TestClose(t *testing.T) {
	client := testdb.Redis(t).Client(t)
	NoError(t, client.Ping(t.Context()).Err())
	goroutines := runtime.NumGoroutine()
	store := newStore(t, nil, client, redisstore.WithErrorHandler(func(err error) { t.Error(err) }))
	Eventually(t, "the store listens", func() bool { return subscribers(t, client) == 1 })
	NoError(t, store.Close())
	Eventually(t, "its goroutines and connection are gone", func() bool {
		return runtime.NumGoroutine() <= goroutines && Goroutines("wake.(*Hub)") == 0 && subscribers(t, client) == 0
	})
	NoError(t, client.Ping(t.Context()).Err())
}

func TestNewChecksItsArguments(t *testing.T) {
	t.Parallel()
	_, err := redisstore.New(nil, nil)
	ErrorHas(t, err, "client is nil")
	_, err = redisstore.New(nil, (*redis.Client)(nil))
	ErrorHas(t, err, "client is nil")
	_, err = redisstore.New(nil, new(redis.Client), redisstore.WithLifetime(0))
	ErrorHas(t, err, "lifetime")
}

func FuzzStoredRecord(f *testing.F) {
	client := testdb.Redis(f).Client(f)
	store := newStore(f, nil, client)
	f.Add("1", "0", "", "", uint8(0))
	f.Add("1", "200", "{}", hash("key"), uint8(0x40))
	f.Add("2\x1b", "-99999999999999999999", "", "x", uint8(0x49))
	f.Fuzz(func(t *testing.T, version, status, body, collector string, toggle uint8) {
		ctx, record := t.Context(), v1Record(v1User, v1Poll)
		record["v"], record["status"], record["body"] = version, status, body
		for i, field := range []string{"v", "user", "poll", "ticket", "status", "body", "collector", "writer"} {
			if _, present := record[field]; present && toggle>>i&1 == 1 {
				delete(record, field)
			} else if toggle>>i&1 == 1 {
				record[field] = collector
			}
		}
		record["extra"] = "x"
		NoError(t, errors.Join(client.Del(ctx, v1Key).Err(), client.HSet(ctx, v1Key, record).Err()))
		changed := false
		for _, err := range EveryNoteStep(ctx, store, v1User, v1Poll) {
			if changed = changed || err == nil; err != nil {
				Equal(t, "a script failed on the record", errors.Is(err, tp.ErrStoreUnavailable), false)
				Lacks(t, err.Error(), "\x1b", "\n")
			}
		}
		Equal(t, "used a record of another version", changed && record["v"] != "1", false)
		if !changed {
			Equal(t, "a refused record", client.HGetAll(ctx, v1Key).Val(), record)
		}
	})
}
