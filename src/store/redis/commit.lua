-- Applies one commit. Redis cannot roll a script back, so all checks come before the first write.
--
-- KEYS: identity, receipt, backup journal; then one key for each expected version, log append,
-- record write, index change and log trim; and last, only for a stop, the stop count.
-- ARGV: identity, the five counts, then the arguments of each item in the same order.
-- Returns 'committed' (for a stop, followed by the new stop count), 'conflict', 'broken KEY' if a
-- log does not end as expected, or 'foreign' if the data set's identity does not match.
--
-- A record is its 8-byte version followed by its value. `k` indexes KEYS, and `a` indexes ARGV.

if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 'foreign' end

local expects, appends = tonumber(ARGV[2]), tonumber(ARGV[3])
local writes, index_changes, trims = tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])
local k, a = 4, 7

local reply, stops = 'committed', nil
local stops_key = KEYS[k + expects + appends + writes + index_changes + trims]
if stops_key then
  stops = string.format('%.0f', (tonumber(redis.call('GET', stops_key)) or 0) + 1)
  reply = reply .. ' ' .. stops
end

-- A receipt means that this commit was applied, and resent because the reply was lost. Write again
-- anyway, because WAIT covers only data up to this connection's last write.
if redis.call('EXISTS', KEYS[2]) == 1 then
  redis.call('SET', KEYS[2], '', 'PX', '10000')
  if stops then redis.call('SET', stops_key, stops) end
  return reply
end

-- Arguments of an expected version: the version, or '' if the record must be absent. Absent records
-- are checked in batches, with one EXISTS for each batch.
local absent = {}
for i = 1, expects do
  if ARGV[a] == '' then
    absent[#absent + 1] = KEYS[k]
  elseif redis.call('GETRANGE', KEYS[k], '0', '7') ~= ARGV[a] then
    return 'conflict'
  end
  if #absent == 1000 or (i == expects and #absent > 0) then
    if redis.call('EXISTS', unpack(absent)) > 0 then return 'conflict' end
    absent = {}
  end
  k, a = k + 1, a + 1
end

-- Arguments of an append: last position, prefix of the last entry, number of entries, entries.
local append_k, append_a = k, a
for _ = 1, appends do
  local last = redis.call('XREVRANGE', KEYS[k], '+', '-', 'COUNT', '1')[1]
  local prefix = ARGV[a + 1]
  if (last and last[1] or '0-0') ~= ARGV[a] .. '-0'
      or (last and string.sub(last[2][2], 1, #prefix) ~= prefix) then
    return 'broken ' .. KEYS[k]
  end
  k, a = k + 1, a + 3 + tonumber(ARGV[a + 2])
end

redis.call('SET', KEYS[2], '', 'PX', '10000')
if stops then redis.call('SET', stops_key, stops) end

-- The journal exists only while a backup is being made: see dump/journal.rs.
local journal = redis.call('EXISTS', KEYS[3]) == 1
local is_claim = expects == 1 and ARGV[7] == '' and writes == 1 and appends + index_changes == 0
local function add_to_journal(what, bytes)
  redis.call('XADD', KEYS[3], '*', KEYS[k], what, is_claim and 'claim' or '', bytes)
end

k, a = append_k, append_a
for _ = 1, appends do
  local after, count = tonumber(ARGV[a]), tonumber(ARGV[a + 2])
  for i = 1, count do
    redis.call('XADD', KEYS[k], string.format('%d-0', after + i), 'e', ARGV[a + 2 + i])
    if journal then add_to_journal(string.format('%d-0', after + i), ARGV[a + 2 + i]) end
  end
  k, a = k + 1, a + 3 + count
end

-- Arguments of a write: TTL ('keep', 'delete' or milliseconds), record.
for _ = 1, writes do
  local ttl = ARGV[a]
  if ttl == 'keep' then
    redis.call('SET', KEYS[k], ARGV[a + 1])
  elseif ttl == 'delete' then
    redis.call('DEL', KEYS[k])
  else
    redis.call('SET', KEYS[k], ARGV[a + 1], 'PX', ttl)
  end
  if journal then add_to_journal(ttl, ARGV[a + 1]) end
  k, a = k + 1, a + 2
end

-- Arguments of an index change: 'add' or 'remove', member.
for _ = 1, index_changes do
  if ARGV[a] == 'add' then
    redis.call('ZADD', KEYS[k], '0', ARGV[a + 1])
  else
    redis.call('ZREM', KEYS[k], ARGV[a + 1])
  end
  if journal then add_to_journal(ARGV[a], ARGV[a + 1]) end
  k, a = k + 1, a + 2
end

-- Argument of a trim: the first position to keep. Trims are not journalled, because a backup that
-- misses one merely holds extra entries.
for _ = 1, trims do
  redis.call('XTRIM', KEYS[k], 'MINID', ARGV[a])
  k, a = k + 1, a + 1
end

return reply
