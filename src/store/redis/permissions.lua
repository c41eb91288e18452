-- Names the writes of commit.lua that this user may not make. Refused halfway, a commit would
-- stay half applied. Redis 6 cannot be asked.

local lacking = {}
if redis.acl_check_cmd then
  for _, call in ipairs({
    { 'SET', 'attp:{0}:r:x', '' },
    { 'DEL', 'attp:{0}:r:x' },
    { 'XADD', 'attp:{0}:l:x', '1-0', 'e', '' },
    { 'ZADD', 'attp:{0}:i:x', '0', '' },
    { 'ZREM', 'attp:{0}:i:x', '' },
  }) do
    if not redis.acl_check_cmd(unpack(call)) then lacking[#lacking + 1] = call[1] end
  end
end
return lacking
