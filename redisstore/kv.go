package redisstore

import (
	"context"
	_ "embed"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/kv"
)

var (
	//go:embed kv.lua
	kvSource string
	kvHash   = redis.NewScript(kvSource).Hash()

	errKVVersion = errors.New("the bucket has a format version that this release cannot read; it was left as it is")
)

// A KV is a [kv.Store] in Redis. There is nothing to close.
//
// Each bucket is one hash, which Redis deletes when its last entry expires. Until
// then, writes and listings delete the expired entries that they pass. An entry
// expires by the clock of the replica that looks at it.
type KV struct {
	client redis.UniversalClient
	prefix string
}

var _ kv.Store = (*KV)(nil)

// NewKV returns a KV that uses the client. It needs no Redis permission beyond
// those of a [Store]. Of the options, only [WithKeyPrefix] matters to it. What
// [New] says of the client holds here too.
func NewKV(client redis.UniversalClient, options ...Option) (*KV, error) {
	s := &KV{client, newConfig(options).prefix + "flow:kv:"} // no flow's ID has a colon
	if err := checkClient(client, s.prefix+"probe", func(probe func()) { go probe() }); err != nil {
		return nil, err
	}
	return s, nil
}

// Get implements [kv.Store].
func (s *KV) Get(ctx context.Context, bucket, key string) ([]byte, error) {
	reply := s.run(ctx, "get", []string{bucket}, key)[0]
	value, err := reply.Text()
	switch {
	case errors.Is(err, redis.Nil):
		return nil, nil
	case err != nil:
		return nil, kvFailure(err)
	}
	return []byte(value), nil
}

// CompareAndSwap implements [kv.Store]. If Redis is out of memory, the error is
// tp.ErrStoreFull.
func (s *KV) CompareAndSwap(ctx context.Context, bucket, key string, old, value []byte, expires time.Time) (swapped bool, err error) {
	if value == nil {
		expires = time.Time{}
	}
	swapped, err = s.run(ctx, "swap", []string{bucket}, key, old != nil, old, value, expires.UnixMilli(), randomHeight())[0].Bool()
	if err != nil {
		return false, kvFailure(err)
	}
	return swapped, nil
}

// List implements [kv.Store].
func (s *KV) List(ctx context.Context, buckets []string, after string, limit int) ([]kv.Entry, error) {
	var entries []kv.Entry
	for i, reply := range s.run(ctx, "list", buckets, after, limit) {
		found, err := reply.StringSlice()
		if err != nil {
			return nil, kvFailure(err)
		}
		for pair := range slices.Chunk(found, 2) {
			entries = append(entries, kv.Entry{Bucket: buckets[i], Key: pair[0], Value: []byte(pair[1])})
		}
	}
	return entries, nil
}

// run runs the script on each bucket, in one pipeline. It sends the script's text
// only where Redis did not know its hash.
func (s *KV) run(ctx context.Context, operation string, buckets []string, args ...any) []*redis.Cmd {
	ctx, cancel := context.WithTimeout(ctx, flow.StoreTimeout)
	defer cancel()
	now, replies := time.Now().UnixMilli(), make([]*redis.Cmd, len(buckets))
	for _, script := range [][]any{{"evalsha", kvHash}, {"eval", kvSource}} {
		pipe := s.client.Pipeline()
		for i, bucket := range buckets {
			if replies[i] == nil || redis.HasErrorPrefix(replies[i].Err(), "NOSCRIPT") {
				replies[i] = redis.NewCmd(ctx, slices.Concat(script, []any{1, s.prefix + bucket, operation, now}, args)...)
				_ = pipe.Process(ctx, kvCommand{replies[i], operation == "swap"}) // only queues it
			}
		}
		_, _ = pipe.Exec(ctx) // each reply has its own error
	}
	return replies
}

// A kvCommand can tell go-redis not to send it again when its answer is lost. A
// swap that ran twice would find its own value, and report that it did not happen.
type kvCommand struct {
	*redis.Cmd
	noRetry bool
}

func (c kvCommand) NoRetry() bool { return c.noRetry }

// randomHeight returns on how many of the skip list's nine levels to link a new entry.
func randomHeight() int {
	height := 1
	for height < 9 && rand.IntN(4) == 0 {
		height++
	}
	return height
}

func kvFailure(err error) error {
	if redis.HasErrorPrefix(err, "KVVERSION") {
		return errKVVersion
	}
	return failure(err)
}
