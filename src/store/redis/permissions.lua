-- Returns the write commands of commit.lua that this user's ACL denies. A denial in the middle of
-- that script would leave a commit half applied. XTRIM is left out: only archiving and backups need
-- it. Redis 6 has no acl_check_cmd, so there the list is always empty.

local denied = {}
if redis.acl_check_cmd then
  for _, call in ipairs({
    { 'SET', 'attp:{0}:r:x', '' },
    { 'DEL', 'attp:{0}:r:x' },
    { 'XADD', 'attp:{0}:l:x', '1-0', 'e', '' },
    { 'ZADD', 'attp:{0}:i:x', '0', '' },
    { 'ZREM', 'attp:{0}:i:x', '' },
  }) do
    if not redis.acl_check_cmd(unpack(call)) then denied[#denied + 1] = call[1] end
  end
end
return denied
