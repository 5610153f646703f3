package redisstore

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

// probeTimeout is all the time that New gives a Redis that may not be up yet.
const probeTimeout = 500 * time.Millisecond

// probeScript tries a write that changes nothing, and returns the refusal, if any.
// Unlike ROLE or INFO, it needs no permission beyond the store's own.
var probeScript = redis.NewScript(`
local result = redis.pcall('HDEL', KEYS[1], 'body')
return type(result) == 'table' and result.err or ''`)

// ring matches a [redis.Ring], and a type that embeds one.
type ring interface{ GetShardClients() []*redis.Client }

var _ ring = (*redis.Ring)(nil)

// checkClient refuses a client with which a store or a ledger cannot work. The
// probe, on the given key, is started by run and may outlast the call.
func checkClient(client redis.UniversalClient, key string, run func(probe func())) error {
	if v := reflect.ValueOf(client); !v.IsValid() || v.Kind() == reflect.Pointer && v.IsNil() {
		return errors.New("the client is nil")
	}
	if _, ok := client.(ring); ok {
		return errors.New("a redis.Ring cannot work, as its shards do not share a subscription and its keys move between them; use a single-node, failover or cluster client")
	}

	ctx, cancel := context.WithTimeout(context.Background(), probeTimeout)
	defer cancel()
	answer := make(chan string, 1)
	run(func() { // a client without ContextTimeoutEnabled outlasts ctx
		refusal, _ := probeScript.Run(ctx, client, []string{key}).Text() // an outage is no reason to refuse
		answer <- refusal
	})
	select {
	case refusal := <-answer:
		if strings.Contains(refusal, "READONLY") {
			return fmt.Errorf("the client reaches a read-only replica, and the store needs the master: %s", refusal)
		}
	case <-ctx.Done():
	}
	return nil
}
