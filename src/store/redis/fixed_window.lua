-- One round trip to a fixed window: an integer that expires with the window. Times are in milliseconds.
--
-- A block is named by its window's end, so that it is never returned to a later window.
-- A counter that never renews has no expiry, which would let Redis evict it. Its leases carry the id that is in a
-- short-lived marker, so that one from before a reset is not returned to the new count.
local counter, marker = KEYS[1], KEYS[2]
local limit, need, due, want = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
local divisor, owed, period = tonumber(ARGV[5]), tonumber(ARGV[6]), tonumber(ARGV[7])
local unspent, window_left, returned_block = tonumber(ARGV[8]), tonumber(ARGV[9]), ARGV[10]

local ttl = redis.call('PTTL', counter)
if ttl == -2 and want + owed == 0 then
  return { 0, 0, period, 0 }
end
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
if not marker then
  -- Redis may be held up between two commands.
  if ttl < 0 or ttl > window_left or math.abs(now + ttl - (tonumber(returned_block) or 0)) > 200 then
    unspent = 0
  end
elseif ttl == -2 then
  unspent = 0
  redis.call('DEL', marker)
elseif unspent > 0 and redis.call('GET', marker) ~= returned_block then
  unspent = 0
end

-- Far from the limit all that is wanted is granted, so adding it first saves a command.
local used = redis.call('INCRBY', counter, string.format('%d', owed - unspent + want)) - want
local surplus = math.min(used, 0)
used = used - surplus

local left, granted = limit - used, 0
if left >= need then
  granted = math.max(need, math.min(due, left), math.min(want, math.floor(left / divisor)))
end
if granted - want - surplus ~= 0 then
  redis.call('INCRBY', counter, string.format('%d', granted - want - surplus))
end

if marker then
  if ttl >= 0 then
    redis.call('PERSIST', counter)
  end
  local block = redis.call('GET', marker)
  if not block then
    block = string.format('%d', clock[1] * 1000000 + clock[2])
  end
  redis.call('SET', marker, block, 'PX', 120000)
  return { granted, used + granted, period, tonumber(block) }
end
-- A shorter period cuts the window short. One that only returns permits may be a minute out of date.
if ttl < 0 or (ttl > period and need > 0) then
  ttl = period
  redis.call('PEXPIRE', counter, ARGV[7])
end
return { granted, used + granted, math.min(ttl, period), now + ttl }
