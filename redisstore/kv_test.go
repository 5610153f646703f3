package redisstore_test

import (
	"crypto/rand"
	"fmt"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/kvtest"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/kv"
	"github.com/macfly-go/tp/redisstore"
)

var x = []byte("x")

func runKVSuite(t *testing.T, client redis.UniversalClient) {
	kvtest.Run(t, func(*testing.T) kv.Store {
		return Must(redisstore.NewKV(client, redisstore.WithKeyPrefix("tp:flow:"+rand.Text())))
	})
}

func TestKV(t *testing.T) {
	t.Parallel()
	server := testdb.Redis(t, testdb.ReleasedACL)
	runKVSuite(t, aclClient(t, server, 0))
}

func TestKVOnACluster(t *testing.T) {
	Long(t)
	t.Parallel()
	nodes := testdb.RedisCluster(t, testdb.ReleasedACL+" "+documentedRules("Cluster"))
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{nodes[0].Addr}, RouteRandomly: true, Username: aclUser, Password: aclPassword})
	t.Cleanup(func() { Check(client.Close()) })
	runKVSuite(t, client)
}

func TestKVFaults(t *testing.T) {
	t.Parallel()
	kvtest.RunFaults(t, testdb.Redis(t).Addr, func(address string) kv.Store {
		return Must(redisstore.NewKV(newClient(t, &redis.Options{Addr: address})))
	})
}

func TestKVFormat(t *testing.T) {
	t.Parallel()
	ctx, client := t.Context(), testdb.Redis(t).Client(t)
	loadFixture(t, client, "testdata/kv-v1.txt")
	s := Must(redisstore.NewKV(client))
	kvtest.WantFixture(t, s)

	NoError(t, client.HSet(ctx, "tp:flow:kv:bucket", "v", "2").Err())
	before := client.HGetAll(ctx, "tp:flow:kv:bucket").Val()
	_, err := s.Get(ctx, "bucket", "a")
	ErrorHas(t, err, "format version")
	_, err = s.CompareAndSwap(ctx, "bucket", "new", nil, x, time.Now().Add(time.Hour))
	ErrorHas(t, err, "format version")
	_, err = s.List(ctx, []string{"other", "bucket"}, "", 1)
	ErrorHas(t, err, "format version")
	Equal(t, "the bucket", client.HGetAll(ctx, "tp:flow:kv:bucket").Val(), before)
}

// loadFixture runs a file that has one command on each line.
func loadFixture(t *testing.T, client *redis.Client, path string) {
	for line := range strings.Lines(string(Must(os.ReadFile(path)))) {
		var command []any
		for word := range strings.FieldsSeq(line) {
			command = append(command, word)
		}
		NoError(t, client.Do(t.Context(), command...).Err())
	}
}

func TestExpiredEntriesLeaveRedis(t *testing.T) {
	t.Parallel()
	client := newClient(t, &redis.Options{Addr: testdb.Redis(t).Addr, ReadTimeout: -2, WriteTimeout: -2})
	s := Must(redisstore.NewKV(client))
	NoError(t, client.Ping(t.Context()).Err())
	synctest.Test(t, func(t *testing.T) {
		const hash = "tp:flow:kv:b"
		fields := func() string { return strings.Join(client.HKeys(t.Context(), hash).Val(), " ") }
		fillAndExpire := func() {
			for i := range 100 {
				kvtest.Swap(t, s, "b", fmt.Sprint("old", i), nil, x, time.Minute)
			}
			Has(t, fields(), "old0", "old99")
			time.Sleep(time.Minute)
		}
		kvtest.Swap(t, s, "b", "kept", nil, x, time.Hour)
		fillAndExpire()
		Equal(t, "the hash's life", client.PTTL(t.Context(), hash).Val().Round(10*time.Minute), time.Hour)
		for range 30 {
			kvtest.Swap(t, s, "b", "kept", x, x, time.Hour)
		}
		Lacks(t, fields(), "old")

		fillAndExpire()
		kvtest.WantList(t, s, []string{"b"}, "kept", 1)
		Lacks(t, fields(), "old")

		// Removing expired entries from among live ones leaves the live ones linked.
		for i := range 100 {
			kvtest.Swap(t, s, "b", fmt.Sprint("old", i, "-live"), nil, x, time.Hour)
		}
		fillAndExpire()
		Equal(t, "entries", len(Must(s.List(t.Context(), []string{"b"}, "", 999))), 101)
		bucket := client.HGetAll(t.Context(), hash).Val()
		for level := 1; level <= 9; level++ {
			linked, want := 0, 0
			for node := bucket[fmt.Sprint(level, "h")]; strings.HasPrefix(node, "k"); node = bucket[fmt.Sprint(level, node)] {
				linked++
			}
			for field, value := range bucket {
				if field[0] == 'e' && int(value[0]-'0') >= level {
					want++
				}
			}
			Equal(t, fmt.Sprint("nodes on level ", level), linked, want)
		}
		for i := range 100 {
			kvtest.Swap(t, s, "b", fmt.Sprint("old", i, "-live"), x, nil, 0)
		}
		Lacks(t, fields(), "old")

		kvtest.Swap(t, s, "b", "kept", x, nil, 0)
		Equal(t, "keys once the bucket is empty", client.DBSize(t.Context()).Val(), 0)
	})
}

func TestFullKVCanStillBeReadAndEmptied(t *testing.T) {
	t.Parallel()
	client := testdb.Redis(t, "maxmemory-policy noeviction").Client(t)
	s := Must(redisstore.NewKV(client))
	kvtest.Swap(t, s, "b", "1", nil, x, time.Hour)
	kvtest.Swap(t, s, "b", "2", nil, x, time.Hour)
	NoError(t, client.ConfigSet(t.Context(), "maxmemory", "1").Err())
	_, err := s.CompareAndSwap(t.Context(), "b", "3", nil, x, time.Now().Add(time.Hour))
	ErrorIs(t, err, tp.ErrStoreFull)
	kvtest.Swap(t, s, "b", "1", x, nil, 0)
	kvtest.WantList(t, s, []string{"b"}, "", 9, kv.Entry{Bucket: "b", Key: "2", Value: x})
}

func BenchmarkKV(b *testing.B) {
	kvtest.Benchmark(b, Must(redisstore.NewKV(testdb.Redis(b).Client(b))))
}
