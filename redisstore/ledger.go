package redisstore

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/store/ledger"
	"github.com/macfly-go/tp/internal/store/secret"
)

// spendScript stores the call's random mark, so that the call is still the first if
// go-redis sends it again.
var spendScript = redis.NewScript(`
if redis.call('EXISTS', KEYS[1]) == 0 then
	redis.call('HSET', KEYS[1], 'v', '1', 'spender', ARGV[1])
	redis.call('PEXPIRE', KEYS[1], ARGV[2])
	return 'first'
end
local version, spender = unpack(redis.pcall('HMGET', KEYS[1], 'v', 'spender'))
if version ~= '1' then return 'unknown' end
return spender == ARGV[1] and 'first' or 'spent'`)

var errLedgerVersion = errors.New("the ledger's record has a format version that this release cannot read; it was left as it is")

// A Ledger remembers in Redis which of a gate's approvals are spent. One that
// Redis loses can be used again, so set maxmemory-policy noeviction, and have it
// persist its writes. Redis expires the records itself, and there is nothing to close.
type Ledger struct {
	client redis.UniversalClient
	prefix string
}

// NewLedger returns a ledger that uses the client. Of the options, only
// [WithKeyPrefix] matters to it. What [New] says of the client holds here too.
func NewLedger(client redis.UniversalClient, options ...Option) (*Ledger, error) {
	l := &Ledger{client, newConfig(options).prefix + "spent:"}
	if err := checkClient(client, l.prefix+"probe", func(probe func()) { go probe() }); err != nil {
		return nil, err
	}
	return l, nil
}

// Spend reports whether this is the first use of id, and remembers it until the
// given time, which must be yet to come. After an error, id may be spent.
func (l *Ledger) Spend(ctx context.Context, id string, until time.Time) (first bool, err error) {
	left, err := ledger.Remaining(until)
	if err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, flow.StoreTimeout)
	defer cancel()
	mark := secret.Random()
	answer, err := spendScript.Run(ctx, l.client, []string{l.prefix + id}, mark[:], left.Milliseconds()+1).Text()
	switch {
	case err != nil:
		return false, failure(err)
	case answer == "unknown":
		return false, errLedgerVersion
	}
	return answer == "first", nil
}
