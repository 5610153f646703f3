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

// probeTimeout is short, since Redis need not be up when New is called.
const probeTimeout = 500 * time.Millisecond

// probeScript tries a write that changes nothing, and returns the refusal, if any.
// Unlike ROLE or INFO, it needs no permission beyond the store's own.
var probeScript = redis.NewScript(`
local result = redis.pcall('HDEL', KEYS[1], 'body')
return type(result) == 'table' and result.err or ''`)

// ring matches a [redis.Ring], and a type that embeds one.
type ring interface{ GetShardClients() []*redis.Client }

var _ ring = (*redis.Ring)(nil)

// checkClient refuses a nil client, a Ring and a read-only replica. To find a replica it
// tries a write to key, in a goroutine that spawn starts and that may outlast the call.
func checkClient(client redis.UniversalClient, key string, spawn func(probe func())) error {
	if v := reflect.ValueOf(client); !v.IsValid() || v.Kind() == reflect.Pointer && v.IsNil() {
		return errors.New("redisstore: the client is nil")
	}
	if _, ok := client.(ring); ok {
		return errors.New("redisstore: a redis.Ring cannot work, as its shards do not share a subscription and its keys move between them; use a single-node, failover or cluster client")
	}

	ctx, cancel := context.WithTimeout(context.Background(), probeTimeout)
	defer cancel()
	answer := make(chan string, 1)
	spawn(func() { // a client without ContextTimeoutEnabled outlasts ctx
		refusal, _ := probeScript.Run(ctx, client, []string{key}).Text() // an outage is no reason to refuse
		answer <- refusal
	})
	select {
	case refusal := <-answer:
		if strings.Contains(refusal, "READONLY") {
			return fmt.Errorf("redisstore: the client reaches a read-only replica, and the store needs the master: %s", refusal)
		}
	case <-ctx.Done():
	}
	return nil
}
