-- Shares of a fixed window, laid over `fixed_window`. Times are in milliseconds.
--
-- A share lets a node admit so many requests in any span of one period without asking. While it is held, every window
-- is that much smaller. When it comes back, what it has admitted since the last window is counted in the open one, or
-- opens one as of the first such request. What came before the open window takes room only for a period from its own
-- start, as a share that nobody holds. Shares are given up to half of the limit, and for one hold not at all once the
-- count has come near the limit while some were out.
--
-- The ledger is a row of numbers: until when shares are closed, the end of the last window that is over, the end of
-- the latest window, and then each share's lapse, which is also its name, and size.
local counter, ledger = KEYS[1], KEYS[2]
local limit, need, due, period = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[7])
local wanted, mark, hold, returned = tonumber(ARGV[11]), tonumber(ARGV[12]), tonumber(ARGV[13]), tonumber(ARGV[14])
local FIRST_SPENT = 15

local function whole(number)
  return string.format('%d', number)
end

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local stored = {}
for number in string.gmatch(redis.call('GET', ledger) or '', '%d+') do
  stored[#stored + 1] = tonumber(number)
end
local closed_until, ended, ends = stored[1] or 0, stored[2] or 0, stored[3] or 0
local shares, held, last_lapse, is_returned = {}, 0, 0, false
local function keep(lapses, size)
  shares[#shares + 1] = whole(lapses) .. ' ' .. whole(size)
  held, last_lapse = held + size, math.max(last_lapse, lapses)
end
for index = 4, #stored - 1, 2 do
  if stored[index] == returned and not is_returned then
    is_returned = true
  elseif now < stored[index] then
    keep(stored[index], stored[index + 1])
  end
end

local time_left = redis.call('PTTL', counter)
local is_open = time_left ~= -2
if not is_open then
  ended = math.min(ends, now)
  ends = ended
end
if is_returned then
  local since = math.max(ended, now - period + 1)
  local opened = is_open and now + time_left - period or since
  local spent, early, first = 0, 0, now
  for index = FIRST_SPENT, #ARGV do
    local at = now - ARGV[index]
    if at >= opened and at >= since then
      spent, first = spent + 1, math.min(first, at)
    elseif at >= since then
      early, first = early + 1, math.min(first, at)
    end
  end
  if early > 0 then
    keep(first + period, early)
  end
  if spent > 0 and is_open then
    redis.call('INCRBY', counter, whole(spent))
  elseif spent > 0 then
    redis.call('SET', counter, whole(spent), 'PX', whole(first + period - now))
  end
end

-- More than half is held only of a limit that has been lowered, and whoever holds that has stopped using it.
local half = math.floor(limit / 2)
held = math.min(held, half)
local gets_share = wanted >= math.max(due, 1)
  and now >= closed_until
  and (tonumber(redis.call('GET', counter)) or 0) + held + wanted <= half
local direct = { limit - held, unpack(ARGV, 2, 10) }
if gets_share then
  direct[2], direct[3], direct[4] = 0, 0, 0
end
local granted, used, resets_in, block = unpack(fixed_window({ counter }, direct))
used = used + held

local closed_ago = -1
if gets_share then
  granted, used, block = wanted, used + wanted, math.max(now + hold + period, last_lapse + 1)
  keep(block, wanted)
elseif held > 0 then
  if (used > mark or granted < need) and now >= closed_until then
    closed_until = now + hold
  end
  if now < closed_until then
    closed_ago = math.max(now + hold - closed_until, 0)
  end
end

if #shares > 0 or now < closed_until then
  local ttl = redis.call('PTTL', counter)
  local times = { whole(closed_until), whole(ended), whole(ttl >= 0 and now + ttl or ends) }
  local text = table.concat(times, ' ') .. ' ' .. table.concat(shares, ' ')
  redis.call('SET', ledger, text, 'PX', whole(hold + period))
elseif #stored > 0 then
  redis.call('DEL', ledger)
end
return { granted, used, resets_in, block, gets_share and 1 or 0, closed_ago }
