-- Writes one batch of a restore. Returns nil if another restore has taken over the partition.
--
-- KEYS: identity, then one key for each operation.
-- ARGV: this restore's marker, then a verb and two arguments for each operation: 'set' (record, TTL
-- or ''), 'delete', 'add' (member), 'remove' (member) or 'append' (entry, stream id).

if redis.call('GET', KEYS[1]) ~= ARGV[1] then return false end

for i = 2, #KEYS do
  local key, verb, first, second = KEYS[i], ARGV[3 * i - 4], ARGV[3 * i - 3], ARGV[3 * i - 2]
  if verb == 'set' and second == '' then
    redis.call('SET', key, first)
  elseif verb == 'set' then
    redis.call('SET', key, first, 'PX', second)
  elseif verb == 'delete' then
    redis.call('UNLINK', key)
  elseif verb == 'add' then
    redis.call('ZADD', key, '0', first)
  elseif verb == 'remove' then
    redis.call('ZREM', key, first)
  elseif not redis.call('XRANGE', key, second, '+', 'COUNT', '1')[1] then
    redis.call('XADD', key, second, 'e', first)
  end
end
return true
