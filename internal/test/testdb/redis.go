package testdb

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/macfly-go/tp/internal/test/testkit"
)

// MasterName is the name by which the sentinel of RedisSentinel knows its master.
const MasterName = "main"

// ReleasedACL is the Redis user that the manual of release eb03075 gives, as a line
// of redis.conf. Deployments have it, so it must not be edited.
const ReleasedACL = "user tp on >PASSWORD ~tp:flow:* ~tp:spent:* resetchannels &tp:changed -@all " +
	"+eval +evalsha +hget +hmget +hset +hdel +exists +del +pttl +pexpire +publish +subscribe +ping"

func init() { redis.SetLogger(silence{}) } // outages are on purpose here

type silence struct{}

func (silence) Printf(context.Context, string, ...any) {}

// Redis starts a server with these lines in its configuration.
func Redis(t testing.TB, config ...string) *Server { return startRedis(t, config) }

func startRedis(t testing.TB, config []string, args ...string) *Server {
	t.Helper()
	program := Program(t, "redis-server", "redis-server")
	s, dir := newServer(t, os.Kill), t.TempDir()
	file := filepath.Join(dir, "redis.conf")
	config = append([]string{"bind 127.0.0.1", fmt.Sprint("port ", s.Port), `save ""`}, config...)
	testkit.NoError(t, os.WriteFile(file, []byte(strings.Join(config, "\n")+"\n"), 0o600))
	s.command = func() *exec.Cmd {
		cmd := exec.Command(program, append([]string{file}, args...)...)
		cmd.Dir = dir
		return cmd
	}
	s.ready = func() bool {
		if !s.accepts() {
			return false
		}
		client := redis.NewClient(&redis.Options{Addr: s.Addr})
		defer func() { _ = client.Close() }()
		return client.Ping(context.Background()).Err() == nil
	}
	s.Start()
	return s
}

// Client returns a new client of a Redis server.
func (s *Server) Client(t testing.TB) *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: s.Addr})
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// RedisCluster starts three masters that share the slots, with these lines in
// their configuration.
func RedisCluster(t testing.TB, config ...string) (nodes []*Server) {
	ctx, firstBus := t.Context(), FreePort()
	for i, bus := range []int{firstBus, FreePort(), FreePort()} {
		nodes = append(nodes, Redis(t, append([]string{"cluster-enabled yes", fmt.Sprint("cluster-port ", bus)}, config...)...))
		client := nodes[i].Client(t)
		testkit.NoError(t, client.ClusterAddSlotsRange(ctx, i*16384/3, (i+1)*16384/3-1).Err())
		testkit.NoError(t, client.Do(ctx, "CLUSTER", "MEET", "127.0.0.1", nodes[0].Port, firstBus).Err())
	}
	for _, node := range nodes {
		client := node.Client(t)
		testkit.Eventually(t, "the cluster has formed", func() bool {
			return strings.Contains(client.ClusterInfo(ctx).Val(), "cluster_state:ok")
		})
	}
	return nodes
}

// RedisSentinel starts a master, its replica, and a sentinel that knows of both.
func RedisSentinel(t testing.TB) (master, sentinel *Server) {
	master = Redis(t, "repl-diskless-sync-delay 0")
	replica := Redis(t, fmt.Sprint("replicaof 127.0.0.1 ", master.Port)).Client(t)
	testkit.Eventually(t, "the replica is in step", func() bool {
		return strings.Contains(replica.Info(t.Context(), "replication").Val(), "master_link_status:up")
	})
	sentinel = startRedis(t, []string{
		fmt.Sprintf("sentinel monitor %s 127.0.0.1 %d 1", MasterName, master.Port),
		fmt.Sprintf("sentinel down-after-milliseconds %s 1000", MasterName),
		fmt.Sprintf("sentinel failover-timeout %s 3000", MasterName),
	}, "--sentinel")
	client := redis.NewSentinelClient(&redis.Options{Addr: sentinel.Addr})
	defer func() { _ = client.Close() }()
	testkit.Eventually(t, "the sentinel knows the replica", func() bool {
		replicas := client.Replicas(t.Context(), MasterName).Val()
		return len(replicas) == 1 && replicas[0]["master-link-status"] == "ok"
	})
	return master, sentinel
}
