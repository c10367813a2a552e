-- Every change to the ledger is one of these atomic operations: ARGV[1] names it, ARGV[2] is a job id.
-- Each can be repeated safely, because a client whose connection drops cannot know whether it ran.

local operation, id = ARGV[1], ARGV[2]
local job, items = 'weylwalk:job:' .. id, 'weylwalk:items:' .. id
local QUEUED, LEASES, ALL = 'weylwalk:queued', 'weylwalk:leases', 'weylwalk:jobs'
local MAX_DEATHS = 3
local clock = redis.call('TIME')
local now = clock[1] + clock[2] / 1e6
local stamp = string.format('%.6f', now)

local function get(field) return redis.call('HGET', job, field) end
local function set(...) redis.call('HSET', job, ...) end
local function holds(epoch) return get('state') == 'running' and get('epoch') == epoch end

-- A job keeps its place in the queue: by priority, and then by order of submission.
local function enqueue(reason)
    redis.call('ZREM', LEASES, id)
    set('state', 'queued', 'reason', reason, 'worker', '')
    redis.call('HDEL', job, 'rate', 'eta', 'finished', 'refused')
    redis.call('ZADD', QUEUED, string.format('%.0f', (9 - get('priority')) * 1e12 + get('sequence')), id)
end

local function finish(state, reason)
    redis.call('ZREM', LEASES, id)
    redis.call('ZREM', QUEUED, id)
    set('state', state, 'reason', reason, 'finished', stamp)
    redis.call('HDEL', job, 'eta', 'cancel')
end

local function hand_back(reason)
    if get('cancel') then finish('cancelled', 'cancelled on request') else enqueue(reason) end
    return get('state')
end

local operations = {}

function operations.submit(fields, uploads)
    if redis.call('EXISTS', job) == 1 then return 0 end
    for field, value in pairs(cjson.decode(fields)) do set(field, value) end
    local sequence = redis.call('INCR', 'weylwalk:sequence')
    set('submitted', stamp, 'sequence', sequence, 'epoch', 0, 'attempts', 0, 'deaths', 0, 'uploads', uploads)
    redis.call('ZADD', ALL, sequence, id)
    for _, upload in ipairs(cjson.decode(uploads)) do redis.call('SADD', 'weylwalk:upload:' .. upload, id) end
    enqueue('')
    return 1
end

function operations.claim(worker, token, seconds)
    if get('state') == 'running' and get('token') == token then return tonumber(get('epoch')) end
    if get('state') ~= 'queued' then return 0 end
    redis.call('ZREM', QUEUED, id)
    redis.call('ZADD', LEASES, now + seconds, id)
    set('state', 'running', 'worker', worker, 'token', token, 'reason', '')
    redis.call('HSETNX', job, 'started', stamp)
    redis.call('HINCRBY', job, 'attempts', 1)
    return redis.call('HINCRBY', job, 'epoch', 1)
end

function operations.renew(epoch, seconds, fields)
    if not holds(epoch) then return 'fenced' end
    redis.call('ZADD', LEASES, now + seconds, id)
    for field, value in pairs(cjson.decode(fields)) do set(field, value) end
    return get('cancel') and 'cancel' or 'ok'
end

function operations.commit(epoch, name, entry)
    if not holds(epoch) then return 0 end
    redis.call('HSET', items, name, entry)
    set('deaths', 0)
    return 1
end

function operations.finish(epoch, state, reason, fields)
    if get('state') == state and get('epoch') == epoch then return 1 end
    if not holds(epoch) then return 0 end
    for field, value in pairs(cjson.decode(fields)) do set(field, value) end
    if state == 'done' then redis.call('HDEL', items, 'checkpoint') end
    finish(state, reason)
    return 1
end

function operations.release(epoch, reason)
    return holds(epoch) and hand_back(reason) or ''
end

-- With an epoch, its holder is known to be dead. Without one, the lease must have run out.
function operations.reap(epoch, reason)
    if get('state') ~= 'running' then return '' end
    if epoch ~= '' and not holds(epoch) then return '' end
    if epoch == '' and tonumber(redis.call('ZSCORE', LEASES, id) or 0) > now then return '' end
    reason = 'worker ' .. get('worker') .. ' ' .. reason
    if redis.call('HINCRBY', job, 'deaths', 1) < MAX_DEATHS then return hand_back(reason) end
    finish('failed', 'its worker died ' .. MAX_DEATHS .. ' times with no progress; the last time, ' .. reason)
    return 'failed'
end

function operations.refuse(reason)
    if get('state') ~= 'queued' then return 0 end
    finish('failed', reason)
    set('refused', 1)
    return 1
end

function operations.explain(reason)
    if get('state') == 'queued' and get('reason') ~= reason then set('reason', reason) end
    return 1
end

function operations.cancel()
    if get('state') == 'queued' then finish('cancelled', 'cancelled on request') end
    if get('state') == 'running' then set('cancel', 1) end
    return get('state') or ''
end

function operations.retry()
    if get('state') == 'failed' or get('state') == 'cancelled' then
        set('deaths', 0)
        enqueue('')
    end
    return get('state') or ''
end

-- Returns the uploads that no other job needs.
function operations.delete()
    local unused = {}
    for _, upload in ipairs(cjson.decode(get('uploads') or '[]')) do
        redis.call('SREM', 'weylwalk:upload:' .. upload, id)
        if redis.call('EXISTS', 'weylwalk:upload:' .. upload) == 0 then table.insert(unused, upload) end
    end
    for _, index in ipairs({QUEUED, LEASES, ALL}) do redis.call('ZREM', index, id) end
    redis.call('DEL', job, items)
    return unused
end

return operations[operation](unpack(ARGV, 3))
