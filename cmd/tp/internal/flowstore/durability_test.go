package flowstore_test

import (
	"regexp"
	"testing"

	"github.com/macfly-go/tp/cmd/tp/internal/flowstore"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// expectAdvice checks which settings both commands tell the operator to change.
func expectAdvice(t *testing.T, url string, want ...string) {
	t.Helper()
	log, logged := CaptureLog()
	Must(flowstore.Open(t.Context(), url, Pages, log)).Close()
	Must(flowstore.OpenLedger(t.Context(), url, log)).Close()
	var got []string
	for _, advice := range regexp.MustCompile(`; set ([^"]+)`).FindAllStringSubmatch(logged.String(), -1) {
		got = append(got, advice[1])
	}
	Equal(t, "advice", got, append(want, want...))
}

func documentedACL() string { return "user " + Documented(manual, `(?m)^ACL SETUSER (.*)$`) }

func TestRedisThatCanLoseWrites(t *testing.T) {
	t.Parallel()
	url := func(config ...string) string { return "redis://tp:PASSWORD@" + testdb.Redis(t, config...).Addr }
	const evicts, limit, durable = "maxmemory-policy volatile-lru", "maxmemory 100mb", "appendonly yes"
	expectAdvice(t, url(documentedACL(), evicts, limit), "maxmemory-policy noeviction", "appendonly yes")
	expectAdvice(t, url(documentedACL(), evicts, durable))
	expectAdvice(t, url(documentedACL(), limit, durable))
	expectAdvice(t, url(testdb.ReleasedACL, evicts, limit))
}

func TestPostgresThatCanLoseWrites(t *testing.T) {
	t.Parallel()
	url := testdb.Database(t).URL() // its server has fsync off
	expectAdvice(t, url, "fsync = on")
	expectAdvice(t, url+"&synchronous_commit=off", "fsync = on", "synchronous_commit = on")
}

func TestRedisCluster(t *testing.T) {
	Long(t)
	t.Parallel()
	clusterRules := Documented(manual, "(?m)^- .*Cluster.*add `([^`]*)`")
	nodes := testdb.RedisCluster(t, documentedACL()+" "+clusterRules, "appendonly yes")
	url := "redis://tp:PASSWORD@" + nodes[0].Addr
	for _, url := range []string{url, url + "/0?protocol=2&dial_timeout=2s&read_timeout=2s"} {
		for range 15 { // each has a flow and an approval on a random shard
			store, _ := openBoth(t, url)
			NoError(t, store.Ping(t.Context()))
		}
	}
	expectSharedKV(t, url)
	NoError(t, nodes[2].Client(t).ConfigSet(t.Context(), "appendonly", "no").Err())
	expectAdvice(t, url, "appendonly yes")

	for _, node := range nodes {
		NoError(t, node.Client(t).Do(t.Context(), "ACL", "SETUSER", "tp", "-cluster").Err())
	}
	log, _ := CaptureLog()
	_, err := flowstore.Open(t.Context(), url, Pages, log)
	ErrorHas(t, err, "NOPERM", "cluster|")
}
