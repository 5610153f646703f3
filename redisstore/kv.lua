-- One bucket of a KV is one hash. Its keys are kept in order by a skip list in that
-- hash, since the store's Redis user may not be allowed sorted sets.
--
-- A node is HEAD, TAIL, or 'k' followed by a key. The hash has these fields:
--   v              the format's version, 1
--   d<node>        the value
--   e<node>        the node's height (one digit), then its expiry in Unix milliseconds
--   <level><node>  the next node on that level, from 1 to 9; TAIL if absent
--   s              the node at which the last sweep stopped
local HEAD, TAIL, LEVELS, SWEEP = 'h', 'z', 9, 4
local hash, operation, now, node = KEYS[1], ARGV[1], tonumber(ARGV[2]), 'k' .. ARGV[3]

local function get(field) return redis.call('HGET', hash, field) end
local function following(level, n) return get(level .. n) or TAIL end

-- inspect returns a node's height and whether it is live, or nothing if there is none.
local function inspect(n)
	local text = get('e' .. n)
	if text then return tonumber(text:sub(1, 1)), tonumber(text:sub(2)) > now end
end

-- precedes compares bytes. Lua's < would follow the server's locale.
local function precedes(a, b)
	for i = 1, math.min(#a, #b) do
		if a:byte(i) ~= b:byte(i) then return a:byte(i) < b:byte(i) end
	end
	return #a < #b
end

-- seek returns the path to target: for each level, the last node before it.
local function seek(target)
	local path, at = {}, HEAD
	for level = LEVELS, 1, -1 do
		local n = following(level, at)
		while precedes(n, target) do at, n = n, following(level, n) end
		path[level] = at
	end
	return path
end

-- remove begins with HDEL, after which even a full Redis allows HSET.
local function remove(path, n, height)
	redis.call('HDEL', hash, 'd' .. n, 'e' .. n)
	for level = 1, height do
		redis.call('HSET', hash, level .. path[level], following(level, n))
		redis.call('HDEL', hash, level .. n)
	end
	if following(1, HEAD) == TAIL then redis.call('DEL', hash) end
end

-- step moves a path past the next node, and removes that node if it has expired.
-- It returns the node and whether it is live, or nothing at the end.
local function step(path)
	local n = following(1, path[1])
	if n == TAIL then return end
	local height, live = inspect(n)
	if live then
		for level = 1, height do path[level] = n end
	else
		remove(path, n, height)
	end
	return n, live
end

-- sweep checks a few nodes after each write, so expired ones go faster than new ones come.
local function sweep()
	local path = seek((get('s') or HEAD) .. '\0')
	for _ = 1, SWEEP do
		if not step(path) then return redis.call('HDEL', hash, 's') end
	end
	if path[1] ~= HEAD then redis.call('HSET', hash, 's', path[1]) end
end

local version = get('v')
if version ~= '1' and redis.call('EXISTS', hash) == 1 then return redis.error_reply('KVVERSION unknown') end

if operation == 'list' then
	if not version then return {} end
	local path, limit, found = seek(node .. '\0'), tonumber(ARGV[4]), {}
	while #found < 2 * limit do
		local n, live = step(path)
		if not n then break end
		if live then
			table.insert(found, n:sub(2))
			table.insert(found, get('d' .. n))
		end
	end
	return found
end

local height, live = inspect(node)
local current = live and get('d' .. node) or false
if operation == 'get' then return current end

local old, value, expires, newHeight = ARGV[4] == '1' and ARGV[5], ARGV[6], ARGV[7], ARGV[8]
if current ~= old then return 0 end
local lifetime = tonumber(expires) - now
if lifetime <= 0 then
	if height then remove(seek(node), node, height) end
	return 1
end
redis.call('HSET', hash, 'v', '1', 'd' .. node, value, 'e' .. node, (height or newHeight) .. expires)
if not height then
	local path = seek(node)
	for level = 1, tonumber(newHeight) do
		redis.call('HSET', hash, level .. node, following(level, path[level]), level .. path[level], node)
	end
end
if redis.call('PTTL', hash) < lifetime then redis.call('PEXPIRE', hash, string.format('%d', lifetime)) end
sweep()
return 1
