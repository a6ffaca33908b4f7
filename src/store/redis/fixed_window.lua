-- One round trip to a fixed window: an integer that expires with the window. Times are in milliseconds.
local counter = KEYS[1]
local limit, need, want, share = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
local owed, period, unspent, window_left = tonumber(ARGV[5]), tonumber(ARGV[6]), tonumber(ARGV[7]), tonumber(ARGV[8])

local ttl = redis.call('PTTL', counter)
if ttl == -2 and want + owed == 0 then
  return { 0, 0, period, 0 }
end
if ttl < 0 or ttl > window_left then
  unspent = 0
end

-- Far from the limit all that is wanted is granted, so adding it first saves a command.
local used = redis.call('INCRBY', counter, string.format('%d', owed - unspent + want)) - want
local surplus = math.min(used, 0)
used = used - surplus

local left, granted = limit - used, 0
if left >= need then
  granted = math.max(need, math.min(want, math.floor(left / share)))
end
if granted - want - surplus ~= 0 then
  redis.call('INCRBY', counter, string.format('%d', granted - want - surplus))
end

if ttl < 0 or ttl > period then
  ttl = period
  redis.call('PEXPIRE', counter, ARGV[6])
end
return { granted, used + granted, ttl, 0 }
