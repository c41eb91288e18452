-- Applies one commit. Redis cannot roll a script back, so every check precedes every write.
--
-- KEYS: identity, receipt, journal, then one key for each expectation, append, write, index change
-- and trim, and last, for a stop, the count of stops.
-- ARGV: identity, the five counts, then the arguments of each item in the same order.
-- A record is its 8-byte version followed by its value.

if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 'foreign' end

local expects, appends = tonumber(ARGV[2]), tonumber(ARGV[3])
local writes, index_changes, trims = tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])
local k, a = 4, 7

local answer, stops = 'committed', nil
local stops_key = KEYS[k + expects + appends + writes + index_changes + trims]
if stops_key then
  stops = string.format('%.0f', (tonumber(redis.call('GET', stops_key)) or 0) + 1)
  answer = answer .. ' ' .. stops
end

-- The same commit again, sent because the first reply was lost. It writes, because WAIT covers
-- only what precedes this connection's last write.
if redis.call('EXISTS', KEYS[2]) == 1 then
  redis.call('SET', KEYS[2], '', 'PX', '10000')
  if stops then redis.call('SET', stops_key, stops) end
  return answer
end

-- An expectation is: a version, or '' for no record. One call looks for many of the latter.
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

-- An append is: last position, start of the last entry, count, entries.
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
local function note(what, bytes)
  redis.call('XADD', KEYS[3], '*', KEYS[k], what, is_claim and 'claim' or '', bytes)
end

k, a = append_k, append_a
for _ = 1, appends do
  local after, count = tonumber(ARGV[a]), tonumber(ARGV[a + 2])
  for i = 1, count do
    redis.call('XADD', KEYS[k], string.format('%d-0', after + i), 'e', ARGV[a + 2 + i])
    if journal then note(string.format('%d-0', after + i), ARGV[a + 2 + i]) end
  end
  k, a = k + 1, a + 3 + count
end

-- A write is: lifetime ('keep', 'delete' or milliseconds), record.
for _ = 1, writes do
  local lifetime = ARGV[a]
  if lifetime == 'keep' then
    redis.call('SET', KEYS[k], ARGV[a + 1])
  elseif lifetime == 'delete' then
    redis.call('DEL', KEYS[k])
  else
    redis.call('SET', KEYS[k], ARGV[a + 1], 'PX', lifetime)
  end
  if journal then note(lifetime, ARGV[a + 1]) end
  k, a = k + 1, a + 2
end

-- An index change is: 'add' or 'remove', member.
for _ = 1, index_changes do
  if ARGV[a] == 'add' then
    redis.call('ZADD', KEYS[k], '0', ARGV[a + 1])
  else
    redis.call('ZREM', KEYS[k], ARGV[a + 1])
  end
  if journal then note(ARGV[a], ARGV[a + 1]) end
  k, a = k + 1, a + 2
end

-- A trim is: the first position to keep. A backup that misses one only holds more.
for _ = 1, trims do
  redis.call('XTRIM', KEYS[k], 'MINID', ARGV[a])
  k, a = k + 1, a + 1
end

return answer
