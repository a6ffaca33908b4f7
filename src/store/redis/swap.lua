-- Sets a value only if it is now the expected one. With none given, the name must not exist.
-- A lifetime of 0 is for good, and -1 deletes.
local value, lifetime, expected = ARGV[1], ARGV[2], ARGV[3] or false

if redis.call('GET', KEYS[1]) ~= expected then
  return 0
end
if lifetime == '-1' then
  redis.call('DEL', KEYS[1])
elseif lifetime == '0' then
  redis.call('SET', KEYS[1], value)
else
  redis.call('SET', KEYS[1], value, 'PX', lifetime)
end
return 1
