package redisstore_test

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/internal/test/ledgertest"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/redisstore"
)

const spentID = "0b9f3c1e-52d4-5a77-9c08-6e1d2f4a8b35" // in the fixture

func TestLedger(t *testing.T) {
	t.Parallel()
	for name, retries := range map[string]int{"with retries": 0, "without": -1} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testdb.Redis(t, documentedACL())
			ledgertest.RunWithFaults(t, server.Addr, retries >= 0, func(address string) gate.Ledger {
				options := &redis.Options{Addr: address, Username: aclUser, Password: aclPassword, MaxRetries: retries, PoolSize: 3}
				return Must(redisstore.NewLedger(newClient(t, options)))
			})
			expectNothingDenied(t, server)
		})
	}
}

func TestLedgerOnACluster(t *testing.T) {
	Long(t)
	t.Parallel()
	nodes := testdb.RedisCluster(t, documentedACL()+" "+documentedRules("Cluster"))
	connect := func(node *testdb.Server) gate.Ledger {
		client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{node.Addr}, RouteRandomly: true, Username: aclUser, Password: aclPassword})
		t.Cleanup(func() { Check(client.Close()) })
		return Must(redisstore.NewLedger(client))
	}
	ledgertest.Run(t, connect(nodes[0]), connect(nodes[1]))
}

func TestLedgerFormat(t *testing.T) {
	t.Parallel()
	ctx, client := t.Context(), testdb.Redis(t).Client(t)
	loadFixture(t, client, "testdata/ledger-v1.txt")
	ledger := Must(redisstore.NewLedger(client))
	Equal(t, "the fixture's ID", ledgertest.Spend(t, ledger, spentID), false)

	other := Must(redisstore.NewLedger(client, redisstore.WithKeyPrefix("other:"), redisstore.WithLifetime(time.Second)))
	Equal(t, "under another prefix", ledgertest.Spend(t, other, spentID), true)
	written := client.HGetAll(ctx, "other:spent:"+spentID).Val()
	Equal(t, "fields, version and length of the mark", fmt.Sprintln(len(written), written["v"], len(written["spender"])), "2 1 16\n")
	Equal(t, "time to live", client.PTTL(ctx, "other:spent:"+spentID).Val().Round(time.Minute), time.Hour)

	NoError(t, client.HSet(ctx, "tp:spent:later", "v", "2").Err())
	NoError(t, client.Set(ctx, "tp:spent:text", "1", 0).Err())
	for _, id := range []string{"later", "text"} {
		before := client.Dump(ctx, "tp:spent:"+id).Val()
		first, err := ledger.Spend(ctx, id, time.Now().Add(time.Hour))
		ErrorHas(t, err, "format version")
		Equal(t, "first", first, false)
		Equal(t, "the record", client.Dump(ctx, "tp:spent:"+id).Val(), before)
	}
}

func TestLedgerInADatabaseWhoseClockIsAhead(t *testing.T) {
	t.Parallel()
	client := newClient(t, &redis.Options{Addr: testdb.Redis(t).Addr, ReadTimeout: -2, WriteTimeout: -2})
	ledger := Must(redisstore.NewLedger(client))
	NoError(t, client.Ping(t.Context()).Err())
	synctest.Test(t, func(t *testing.T) { ledgertest.Spend(t, ledger, spentID) }) // in the year 2000
	Equal(t, "time to live", client.PTTL(t.Context(), "tp:spent:"+spentID).Val().Round(time.Minute), time.Hour)
}

func TestFullLedgerStillKnowsWhatIsSpent(t *testing.T) {
	t.Parallel()
	client := testdb.Redis(t, "maxmemory-policy noeviction").Client(t)
	ledger := Must(redisstore.NewLedger(client))
	ledgertest.Spend(t, ledger, spentID)
	NoError(t, client.ConfigSet(t.Context(), "maxmemory", "1").Err())
	_, err := ledger.Spend(t.Context(), ledgertest.NewID(), time.Now().Add(time.Hour))
	ErrorIs(t, err, tp.ErrStoreFull)
	Equal(t, "a second use", ledgertest.Spend(t, ledger, spentID), false)
}

func TestNewLedgerRefusesWhatNewDoes(t *testing.T) {
	t.Parallel()
	_, err := redisstore.NewLedger(nil)
	ErrorHas(t, err, "nil")
	master := testdb.Redis(t)
	ring := redis.NewRing(&redis.RingOptions{Addrs: map[string]string{"a": master.Addr}})
	defer func() { Check(ring.Close()) }()
	_, err = redisstore.NewLedger(ring)
	ErrorHas(t, err, "redis.Ring")

	replica := aclClient(t, testdb.Redis(t, fmt.Sprint("replicaof 127.0.0.1 ", master.Port), documentedACL()), 0)
	Eventually(t, "the replica answers in time", func() bool {
		_, err = redisstore.NewLedger(replica)
		return err != nil
	})
	ErrorHas(t, err, "read-only replica")
}
