-- One round trip to a rolling window: Tyk's sorted set, with one entry for each permit, scored in nanoseconds.
-- Times here are in microseconds, which Lua's numbers hold exactly.
local log = KEYS[1]
local limit, need, due, want = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
local divisor, owed, period, hold = tonumber(ARGV[5]), tonumber(ARGV[6]), tonumber(ARGV[7]), tonumber(ARGV[8])
local returned_block, returned_size, spent = tonumber(ARGV[9]), tonumber(ARGV[10]), #ARGV - 10

local clock = redis.call('TIME')
local now = clock[1] * 1000000 + clock[2]

-- Tyk reads an entry as a time in nanoseconds, so the last three digits number a block's permits.
local function entry(time, index)
  return string.format('%d%03d', time, index)
end

-- Runs a command with the arguments that `arguments(index)` gives for each index from `first` up to `stop`.
local function run(command, first, stop, arguments)
  for start = first, stop - 1, 1000 do
    local all = {}
    for index = start, math.min(start + 1000, stop) - 1 do
      local one, other = arguments(index)
      all[#all + 1] = one
      all[#all + 1] = other
    end
    redis.call(command, log, unpack(all))
  end
end

run('ZADD', 0, spent, function(index)
  return entry(now - ARGV[11 + index], 0), entry(returned_block, index)
end)
run('ZREM', spent, returned_size, function(index)
  return entry(returned_block, index)
end)
run('ZADD', 0, math.min(owed, limit), function(index)
  return entry(now, 0), entry(now - 1 - index, 999)
end)
redis.call('ZREMRANGEBYSCORE', log, '-inf', entry(now - period, 0))

local used = redis.call('ZCARD', log)
local left, granted, wait = limit - used, 0, period
if left >= need then
  granted = math.max(need, math.min(due, left), math.min(want, math.floor(left / divisor)))
  local stamp = entry(granted > need and now + hold or now, 0)
  run('ZADD', 0, granted, function(index)
    return stamp, entry(now, index)
  end)
elseif need <= limit then
  local last_to_go = redis.call('ZRANGE', log, need - left - 1, need - left - 1, 'WITHSCORES')
  wait = math.max(0, math.min(period, math.ceil(last_to_go[2] / 1000) + period - now))
end

if granted + owed + spent > 0 then
  redis.call('PEXPIRE', log, string.format('%d', math.ceil((period + hold) / 1000)))
end
return { granted, used + granted, wait, now }
