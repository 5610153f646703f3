package redisstore

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/server/flow"
	"github.com/macfly-go/tp/internal/store/secret"
)

// The fields that hold the hashes of a flow's secrets.
const (
	userField = "user"
	pollField = "poll"
)

// go-redis sends a command again if its reply is lost, so each script that
// writes must recognize its own earlier run.
//
// A Redis that is out of memory refuses HSET only if it is a script's first write.
// The update and collect scripts begin with another write, so that flows can still finish.
var (
	insertScript = redis.NewScript(`
local holder = redis.call('HGET', KEYS[1], 'poll')
if holder == ARGV[2] then return 1 end
if holder then return redis.error_reply('ERR flow id in use') end
redis.call('HSET', KEYS[1], 'v', '1', 'user', ARGV[1], 'poll', ARGV[2],
	'ticket', ARGV[3], 'status', ARGV[4], 'body', ARGV[5])
return redis.call('PEXPIRE', KEYS[1], ARGV[6])`)

	getScript = redis.NewScript(loadFlow + `
if collector then return {'collected'} end
return {'ok', ticket, status, body}`)

	peekScript = redis.NewScript(loadFlow + `
return {'ok', ticket, status, body}`)

	// Each update has a random mark. Other updates may run before a command is sent
	// again, so the writer field keeps the last 32 marks, the newest first.
	updateScript = redis.NewScript(loadFlow + `
local mark, newTicket, newStatus, newBody, note, lifetime = unpack(ARGV, 6)
writer = writer or ''
if writer:find(mark, 1, true) then return {'ok'} end
if collector then return {'collected'} end
if status ~= '0' then return {'decided'} end
if note and note ~= body then return {'changed'} end
redis.call('HDEL', key, 'body')
redis.call('HSET', key, 'writer', mark .. writer:sub(1, 31 * #mark), 'ticket', newTicket, 'status', newStatus, 'body', newBody)
if lifetime then redis.call('PEXPIRE', key, lifetime) end
if newStatus ~= '0' and redis.call('PTTL', key) < tonumber(grace) then redis.call('PEXPIRE', key, grace) end
return announce()`)

	deleteScript = redis.NewScript(loadFlow + `
if collector then return {'collected'} end
redis.call('DEL', key)
return announce()`)

	collectScript = redis.NewScript(loadFlow + `
if status == '0' then return {'ok'} end
if same(collector, ARGV[6]) then return {'again', ticket, status, body} end
if collector then return {'collected'} end
redis.call('PEXPIRE', key, grace)
redis.call('HSET', key, 'collector', ARGV[6])
return {'ok', ticket, status, body}`)
)

// loadFlow begins each script that takes a secret. It ends the script unless the record
// is well-formed and the secret's hash matches, compared in constant time. A failure to
// publish does not fail the step, since waiting polls also re-read their flows.
const loadFlow = `
local key, field, presented, id, channel, grace = KEYS[1], ARGV[1], ARGV[2], ARGV[3], ARGV[4], ARGV[5]
local function same(a, b)
	if not a or #a ~= #b then return false end
	local difference = 0
	for i = 1, #a do difference = bit.bor(difference, bit.bxor(a:byte(i), b:byte(i))) end
	return difference == 0
end
local function announce()
	local heard = redis.pcall('PUBLISH', channel, id)
	if type(heard) == 'table' then return {'unannounced', heard.err} end
	return {'ok'}
end
local fields = redis.pcall('HMGET', key, 'v', field, 'ticket', 'status', 'body', 'writer', 'collector')
if fields.err then
	if fields.err:find('WRONGTYPE') then return {'version', ''} end
	return fields
end
local version, hash, ticket, status, body, writer, collector = unpack(fields)
if not version and redis.call('EXISTS', key) == 0 then return {'missing'} end
if version ~= '1' then return {'version', version or ''} end
if not same(hash, presented) then return {'missing'} end
if not (ticket and body and status and (status == '0' or #status <= 9 and status:find('^%-?[1-9]%d*$'))) then
	return {'malformed'}
end
`

// A reply is what a script that begins with loadFlow returned.
type reply struct {
	outcome string
	fields  []string // ticket, status and body, if it returned the flow
	err     error
}

func (s *Store) run(ctx context.Context, script *redis.Script, field, flowSecret string, more ...any) reply {
	id, ok := secret.FlowID(flowSecret)
	if !ok {
		return reply{err: tp.ErrNotFound}
	}
	ctx, cancel := context.WithTimeout(ctx, flow.StoreTimeout)
	defer cancel()
	hash := secret.Sum(flowSecret)
	args := append([]any{field, hash[:], id, s.channel(), secret.Grace.Milliseconds()}, more...)
	words, err := script.Run(ctx, s.client, []string{s.key(id)}, args...).StringSlice()
	if err != nil {
		return reply{err: failure(err)}
	}
	if len(words) == 0 {
		return reply{err: flow.ErrMalformed}
	}
	r := reply{outcome: words[0], fields: words[1:]}
	switch r.outcome {
	case "ok", "again":
	case "unannounced":
		s.report(fmt.Errorf("announcing a change: PUBLISH %s: %s", s.channel(), strings.Join(r.fields, "")))
	case "missing":
		r.err = tp.ErrNotFound
	case "decided":
		r.err = tp.ErrAlreadyDecided
	case "changed":
		r.err = tp.ErrNoteChanged
	case "collected":
		r.err = flow.ErrCollected
	case "version":
		r.err = flow.UnknownVersion(strings.Join(r.fields, ""))
	default:
		r.err = flow.ErrMalformed
	}
	return r
}

func (r reply) data() (*tp.StoreData, error) {
	if r.err != nil || len(r.fields) != 3 {
		return nil, r.err
	}
	status, err := strconv.Atoi(r.fields[1])
	if err != nil {
		return nil, flow.ErrMalformed
	}
	data := &tp.StoreData{Ticket: []byte(r.fields[0]), ResponseStatus: status}
	if r.fields[2] != "" {
		data.ResponseBody = []byte(r.fields[2])
	}
	return data, nil
}

// failure wraps an error from Redis in tp.ErrStoreFull or tp.ErrStoreUnavailable.
func failure(err error) error {
	// Before Redis 7, an error inside a script comes wrapped in other text.
	if strings.Contains(err.Error(), "OOM command not allowed") {
		return fmt.Errorf("%w: %w", tp.ErrStoreFull, err)
	}
	return flow.Unavailable(err)
}
