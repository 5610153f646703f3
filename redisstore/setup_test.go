package redisstore_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/redisstore"
)

const manual, aclUser, aclPassword = "../docs/stores.md", "tp", "PASSWORD"

// documentedACL returns the manual's ACL as a line of redis.conf.
func documentedACL() string { return "user " + Documented(manual, `(?m)^ACL SETUSER (.*)$`) }

// documentedRules returns what the manual adds to the ACL for a set-up.
func documentedRules(setUp string) string {
	return Documented(manual, "(?m)^- .*"+setUp+".*add `([^`]*)`")
}

func newClient(t *testing.T, options *redis.Options) *redis.Client {
	client := redis.NewClient(options)
	t.Cleanup(func() { Check(client.Close()) })
	return client
}

func aclClient(t *testing.T, server *testdb.Server, db int) *redis.Client {
	return newClient(t, &redis.Options{Addr: server.Addr, Username: aclUser, Password: aclPassword, DB: db})
}

func expectNothingDenied(t *testing.T, server *testdb.Server) {
	t.Helper()
	for _, entry := range Must(server.Client(t).ACLLog(t.Context(), 100).Result()) {
		t.Errorf("Redis denied the %s %s", entry.Reason, entry.Object)
	}
}

func TestDocumentedACL(t *testing.T) {
	t.Parallel()
	server := testdb.Redis(t, documentedACL())
	client := aclClient(t, server, 0)
	runSuite(t, client)
	NoError(t, client.Ping(t.Context()).Err()) // as the listener does when it is idle
	store := newStore(t, nil, client)
	admin := server.Client(t)
	Eventually(t, "the store listens", func() bool { return subscribers(t, admin) == 1 })
	_, user, poll := Insert(t, store)
	ExpectHint(t, store, poll, func() { NoError(t, store.UpdateByUserSecret(t.Context(), user, &tp.StoreData{})) })
	expectNothingDenied(t, server)

	// Each rule is needed: the store has used every command that it grants, but for INFO,
	// which the commands use.
	used := admin.Info(t.Context(), "commandstats").Val()
	for rule := range strings.FieldsSeq(documentedACL()) {
		if command, ok := strings.CutPrefix(rule, "+"); ok && command != "info" {
			Has(t, used, "cmdstat_"+command+":")
		}
	}
}

func TestDocumentedACLInAnotherDatabase(t *testing.T) {
	t.Parallel()
	server := testdb.Redis(t, documentedACL()+" "+documentedRules("database"))
	Insert(t, newStore(t, nil, aclClient(t, server, 3)))
	expectNothingDenied(t, server)
}

func TestDeniedCommandIsReported(t *testing.T) {
	t.Parallel()
	for command, says := range map[string]string{"subscribe": "SUBSCRIBE tp:changed", "publish": "PUBLISH tp:changed"} {
		t.Run(command, func(t *testing.T) {
			t.Parallel()
			server, failures := testdb.Redis(t, documentedACL()+" -"+command), new(Failures)
			store := newStore(t, nil, aclClient(t, server, 0), redisstore.WithErrorHandler(failures.Add))
			id, user, poll := Insert(t, store)
			ExpectHint(t, store, poll, func() { NoError(t, store.UpdateByUserSecret(t.Context(), user, Decided)) })
			failures.Await(t, "redisstore: ", says)

			NoError(t, server.Client(t).Do(t.Context(), "ACL", "SETUSER", aclUser, "-hget").Err())
			_, stop := store.Watch(t.Context(), poll)
			defer stop()
			failures.Await(t, "re-reading", "NOPERM")
			Lacks(t, fmt.Sprint(failures.Texts()), user[len(id):], poll[len(id):], aclPassword)
		})
	}
}

func TestOneUnreadableFlowDoesNotHideTheOthers(t *testing.T) {
	t.Parallel()
	ctx, client, failures := t.Context(), testdb.Redis(t).Client(t), new(Failures)
	store := newStore(t, nil, client, redisstore.WithErrorHandler(failures.Add))
	NoError(t, client.Set(ctx, v1Key, "other", 0).Err())
	unreadable, stop := store.Watch(ctx, v1Poll)
	defer stop()
	id, _, poll := Insert(t, store)
	ExpectHint(t, store, poll, func() { NoError(t, client.Del(ctx, "tp:flow:"+id).Err()) })
	Equal(t, "hints of the unreadable flow", len(unreadable), 0)
	failures.Await(t, "re-reading", "WRONGTYPE")
}

func TestNewRefusesARing(t *testing.T) {
	t.Parallel()
	ring := redis.NewRing(&redis.RingOptions{Addrs: map[string]string{"a": testdb.Redis(t).Addr, "b": testdb.Redis(t).Addr}})
	defer func() { Check(ring.Close()) }()
	NoError(t, ring.Ping(t.Context()).Err())
	for _, client := range []redis.UniversalClient{ring, struct{ *redis.Ring }{ring}} {
		_, err := redisstore.New(nil, client)
		ErrorHas(t, err, "redis.Ring", "subscription")
	}
}

func TestNewRefusesAReplica(t *testing.T) {
	t.Parallel()
	replica := testdb.Redis(t, fmt.Sprint("replicaof 127.0.0.1 ", testdb.Redis(t).Port), documentedACL())
	client := aclClient(t, replica, 0)
	var err error
	Eventually(t, "the replica answers in time", func() bool {
		var store *redisstore.Store
		if store, err = redisstore.New(nil, client); err == nil {
			Check(store.Close())
		}
		return err != nil
	})
	ErrorHas(t, err, "read-only replica")
}

func TestNewBeforeRedisIsUp(t *testing.T) {
	t.Parallel()
	server, failures := testdb.Redis(t), new(Failures)
	server.Crash()
	client := newClient(t, &redis.Options{Addr: server.Addr})
	store := newStore(t, nil, client, redisstore.WithErrorHandler(failures.Add))
	failures.Await(t, "listening", "refused")
	server.Start()
	admin := server.Client(t)
	Eventually(t, "the store listens", func() bool { return subscribers(t, admin) == 1 && client.Ping(t.Context()).Err() == nil })
	Insert(t, store)
}

func TestHostGoesSilent(t *testing.T) {
	Long(t)
	t.Parallel()
	master, sentinel := testdb.RedisSentinel(t)
	timeouts := Must(redis.ParseURL(Documented(manual, `(?m)^(redis://\S+)$`)))
	client := redis.NewFailoverClient(&redis.FailoverOptions{
		MasterName: testdb.MasterName, SentinelAddrs: []string{sentinel.Addr}, ContextTimeoutEnabled: true,
		DialTimeout: timeouts.DialTimeout, ReadTimeout: timeouts.ReadTimeout,
	})
	t.Cleanup(func() { Check(client.Close()) })
	store := newStore(t, nil, client)
	Insert(t, store)
	master.Freeze()
	start := time.Now()
	Eventually(t, "the replica has taken over", func() bool {
		_, _, err := store.Insert(t.Context(), Decided)
		if err != nil {
			ErrorIs(t, err, tp.ErrStoreUnavailable)
		}
		return err == nil
	})
	t.Logf("the store wrote again after %v", time.Since(start))
	Eventually(t, "the listener has followed", func() bool { return subscribers(t, client) == 1 })
	t.Logf("it listened again after %v", time.Since(start))
}
