-- Every change to the ledger is one of these atomic operations. ARGV[1] names it, and the rest are its arguments.
-- Each can be repeated safely, because a client whose connection drops cannot know whether it ran.

local ALL = 'weylwalk:jobs'
-- A job with the field `needs` is kept from workers of weylwalk 0.1 and 0.2, which know only the first of each pair.
local QUEUES = {'weylwalk:queued', 'weylwalk:queued:versioned'}
local LEASES = {'weylwalk:leases', 'weylwalk:leases:versioned'}
-- That a job is absent says nothing, since a ledger can be lost. Its data may go only if DELETED has its id.
-- KNOWN has every id that this ledger has held, and so tells of deletions by clients of weylwalk 0.1 and 0.2.
local DELETED, KNOWN = 'weylwalk:deleted', 'weylwalk:known'
-- The jobs and batches whose journals in the store are behind, each scored by the time at which to copy it.
local UNCOPIED = 'weylwalk:uncopied'
-- Whoever makes a change has so long to copy it, before others do; and they have so long before the next one tries.
local OWN_COPY_SECONDS, COPY_SECONDS = 2, 30
local MAX_DEATHS, KEPT_TRIES, RESERVATION_SECONDS = 3, 20, 7 * 86400
local clock = redis.call('TIME')
local now = clock[1] + clock[2] / 1e6
local stamp = string.format('%.6f', now)

local id, job, items, parts
local function choose(identifier)
    id, job, items, parts = identifier, 'weylwalk:job:' .. identifier, 'weylwalk:items:' .. identifier,
        'weylwalk:parts:' .. identifier
end
local function get(field) return redis.call('HGET', job, field) end
local function set(...) redis.call('HSET', job, ...) end
local function update(fields) for field, value in pairs(cjson.decode(fields)) do set(field, value) end end
local function holds(token) return get('state') == 'running' and get('token') == token end

-- Whether the job is absent because this ledger has replaced one that was lost.
local function forgotten()
    return redis.call('EXISTS', job) == 0 and redis.call('SISMEMBER', KNOWN, id) == 0
end

local function want_copy(identifier) redis.call('ZADD', UNCOPIED, now + OWN_COPY_SECONDS, identifier) end

local function changed()
    redis.call('HINCRBY', job, 'revision', 1)
    want_copy(id)
end

local function index_for_job(pair) return pair[get('needs') and 2 or 1] end

local function remove_from_both(pair)
    for _, index in ipairs(pair) do redis.call('ZREM', index, id) end
end

-- A job keeps its place in the queue: by priority, and then by order of submission.
local function line_up()
    redis.call('ZADD', index_for_job(QUEUES), string.format('%.0f', (9 - get('priority')) * 1e12 + get('sequence')), id)
end

local function end_try(outcome)
    if get('state') == 'running' then set('ended:' .. get('epoch'), stamp .. ' ' .. outcome) end
end

local function enqueue(reason)
    end_try(reason)
    remove_from_both(LEASES)
    set('state', 'queued', 'reason', reason, 'worker', '')
    redis.call('HDEL', job, 'rate', 'eta', 'finished', 'refused')
    line_up()
end

local function finish(state, reason)
    end_try(reason == '' and state or reason)
    remove_from_both(LEASES)
    remove_from_both(QUEUES)
    set('state', state, 'reason', reason, 'finished', stamp)
    redis.call('HDEL', job, 'eta', 'cancel')
    -- A job that is done has written its result, which says so.
    if state ~= 'done' then changed() end
end

local function hand_back(reason)
    if get('cancel') then finish('cancelled', 'cancelled on request') else enqueue(reason) end
    return get('state')
end

local function count_death(reason)
    reason = 'worker ' .. get('worker') .. ' ' .. reason
    redis.call('HDEL', job, 'token')
    if redis.call('HINCRBY', job, 'deaths', 1) < MAX_DEATHS then return hand_back(reason) end
    finish('failed', 'its worker died ' .. MAX_DEATHS .. ' times with no progress; the last time, ' .. reason)
    return 'failed'
end

local function is_batch(identifier) return string.sub(identifier, 1, 6) == 'batch-' end

local function exists(identifier)
    return redis.call('EXISTS', (is_batch(identifier) and 'weylwalk:' or 'weylwalk:job:') .. identifier) == 1
end

-- Operations on one job, whose id comes before their other arguments.
local on_job = {}

-- `epoch` is the one that the worker saw when it made its plan. From now on the job needs the worker's `release`.
-- The new epoch comes after `stored` too, the last one in the store, of which a ledger that lost its tail may not know.
function on_job.claim(epoch, worker, pid, token, seconds, release, stored)
    if holds(token) then return tonumber(get('epoch')) end
    if get('state') ~= 'queued' or get('epoch') ~= epoch then return 0 end
    remove_from_both(QUEUES)
    set('needs', release)
    redis.call('SADD', KNOWN, id)
    if get('batch') and redis.call('SADD', KNOWN, get('batch')) == 1 then want_copy(get('batch')) end
    redis.call('ZADD', index_for_job(LEASES), now + seconds, id)
    set('state', 'running', 'worker', worker, 'pid', pid, 'token', token, 'lease', seconds, 'reason', '')
    redis.call('HSETNX', job, 'started', stamp)
    redis.call('HINCRBY', job, 'attempts', 1)
    local next_epoch = math.max(epoch, stored) + 1
    set('epoch', next_epoch, 'began:' .. next_epoch, stamp .. ' ' .. worker)
    redis.call('HDEL', job, 'began:' .. next_epoch - KEPT_TRIES, 'ended:' .. next_epoch - KEPT_TRIES)
    return next_epoch
end

local function refusal() return forgotten() and 'forgotten' or 'fenced' end

function on_job.renew(token, seconds, fields)
    if not holds(token) then return refusal() end
    redis.call('ZADD', index_for_job(LEASES), now + seconds, id)
    update(fields)
    return get('cancel') and 'cancel' or 'ok'
end

-- Sets fields that the job's journal must have too.
function on_job.note(token, fields)
    if not holds(token) then return refusal() end
    update(fields)
    changed()
    return 'ok'
end

-- `superseded` names the items that go.
function on_job.commit(token, name, entry, superseded)
    if not holds(token) then return refusal() end
    for _, old in ipairs(cjson.decode(superseded)) do redis.call('HDEL', items, old) end
    redis.call('HSET', items, name, entry)
    set('deaths', 0)
    return 'ok'
end

function on_job.finish(token, state, reason, fields)
    if get('state') == state and get('token') == token and not get('refused') then return 1 end
    if not holds(token) then return 0 end
    update(fields)
    if state == 'done' then
        for _, name in ipairs(redis.call('HKEYS', items)) do
            if string.find(name, '^checkpoint') or string.find(name, '^part:') then redis.call('HDEL', items, name) end
        end
        redis.call('DEL', parts)
    end
    finish(state, reason)
    return 1
end

function on_job.release(token, reason, fields)
    if not holds(token) then return '' end
    update(fields)
    return hand_back(reason)
end

-- The holder of the claim is known to be dead.
function on_job.bury(token, reason)
    return holds(token) and count_death(reason) or ''
end

-- The caller has been in touch with the broker from `since` on. Before that, the holder may have been cut off too.
function on_job.reap(since, reason)
    if get('state') ~= 'running' then remove_from_both(LEASES); return '' end
    if tonumber(redis.call('ZSCORE', index_for_job(LEASES), id) or 0) > now then return '' end
    if now - since < tonumber(get('lease') or 0) then return '' end
    return count_death(reason)
end

-- A client of weylwalk 0.1 or 0.2 that cancels or deletes a job leaves it in the queue that it does not know.
function on_job.unqueue_ended()
    if get('state') ~= 'queued' and get('state') ~= 'running' then remove_from_both(QUEUES) end
    return 1
end

function on_job.refuse(reason)
    if get('state') ~= 'queued' then return 0 end
    finish('failed', reason)
    set('refused', 1)
    return 1
end

function on_job.explain(reason)
    if get('state') == 'queued' and get('reason') ~= reason then set('reason', reason) end
    return 1
end

-- `parts` has the parts of a job that are still wanted. One that is taken is scored by the end of its lease, and one
-- that is free comes before any time. Whoever computes a part gets it right, so no token guards them: the first
-- to commit wins, and leases only keep work from being done twice.
local function free_score(index) return index - 1e9 end
local function is_open() return get('state') == 'running' and not get('cancel') end

-- A running job stands in the queue too, for as long as it has a part for another worker.
local function offer()
    if get('state') ~= 'running' then return end
    if is_open() and get('shared') == '1' and redis.call('ZCOUNT', parts, '-inf', now) > 0 then return line_up() end
    remove_from_both(QUEUES)
end

function on_job.want_parts(token, indices, fields)
    if not holds(token) then return 0 end
    update(fields)
    changed()
    for _, index in ipairs(cjson.decode(indices)) do
        redis.call('HDEL', items, 'part:' .. index)
        redis.call('ZADD', parts, 'NX', free_score(index), index)
    end
    return 1
end

-- Answers the number that are wanted, and those that it took. To `steal` is to take parts whose leases still run.
function on_job.take_parts(count, seconds, steal)
    local limit = steal == '1' and '+inf' or now
    local taken = is_open() and redis.call('ZRANGEBYSCORE', parts, '-inf', limit, 'LIMIT', 0, count) or {}
    for _, index in ipairs(taken) do redis.call('ZADD', parts, now + seconds, index) end
    offer()
    return {redis.call('ZCARD', parts), taken}
end

-- Answers as `renew` does; and then the number that are wanted, and those of `indices` that are not.
function on_job.renew_parts(indices, seconds)
    local state, gone = get('state'), {}
    for _, index in ipairs(cjson.decode(indices)) do
        redis.call('ZADD', parts, 'XX', now + seconds, index)
        if not redis.call('ZSCORE', parts, index) then table.insert(gone, index) end
    end
    local answer = (is_open() or state == 'queued') and 'ok' or (state and state ~= 'done') and 'cancel' or refusal()
    return {answer, redis.call('ZCARD', parts), gone}
end

-- `entry` is empty for a part that is not stored with its job.
function on_job.commit_part(index, entry)
    if redis.call('ZREM', parts, index) == 0 then
        return redis.call('HGET', items, 'part:' .. index) == entry and 'ok' or refusal()
    end
    if entry ~= '' then redis.call('HSET', items, 'part:' .. index, entry) end
    set('deaths', 0)
    return 'ok'
end

-- Sets fields for a worker that holds parts of the job, and so has no token.
function on_job.set_fields_without_claim(fields)
    if not get('state') or get('state') == 'done' then return 0 end
    update(fields)
    return 1
end

function on_job.release_parts(indices)
    for _, index in ipairs(cjson.decode(indices)) do redis.call('ZADD', parts, 'XX', free_score(index), index) end
    offer()
    return 1
end

-- Operations on many jobs, or on none.
local operations = {}

local function each(ids, action)
    local answers = {}
    for _, identifier in ipairs(cjson.decode(ids)) do
        choose(identifier)
        table.insert(answers, action())
    end
    return answers
end

-- What a submission's key stands for: an id, and the fingerprint of what it holds if it has been accepted.
-- A key that is free gets the id `fresh`, so no id ever serves twice.
function operations.reserve(name, fresh, fingerprint)
    local key = 'weylwalk:key:' .. name
    local held, content, accepted = unpack(redis.call('HMGET', key, 'id', 'fingerprint', 'accepted'))
    if accepted and exists(held) then return {held, content} end
    -- The first release took the key's name itself for the id.
    if exists(name) then
        local members = is_batch(name) and cjson.decode(redis.call('GET', 'weylwalk:' .. name)).jobs or {name}
        for _, member in ipairs(members) do
            choose(member)
            if get('fingerprint') then return {name, get('fingerprint')} end
        end
    end
    if held and not accepted and content == fingerprint then return {held, ''} end
    redis.call('DEL', key)
    redis.call('HSET', key, 'id', fresh, 'fingerprint', fingerprint)
    redis.call('EXPIRE', key, RESERVATION_SECONDS)
    return {fresh, ''}
end

-- Answers 1 if no job uses the upload, and then none ever will. The mark outlasts any reservation that names it.
-- The caller has made sure that the ledger with the id `ledger` knows every job in the store.
function operations.condemn(upload, ledger)
    if redis.call('HGET', 'weylwalk:settings', 'ledger_id') ~= ledger then return 0 end
    if redis.call('EXISTS', 'weylwalk:upload:' .. upload) == 1 then return 0 end
    redis.call('SET', 'weylwalk:condemned:' .. upload, 1, 'EX', RESERVATION_SECONDS)
    return 1
end

-- Enters the chosen job, whose fields have been set, in the indices.
local function register()
    local sequence = redis.call('INCR', 'weylwalk:sequence')
    set('sequence', sequence)
    redis.call('ZADD', ALL, sequence, id)
    redis.call('SADD', KNOWN, id)
    for _, upload in ipairs(cjson.decode(get('uploads') or '[]')) do
        redis.call('SADD', 'weylwalk:upload:' .. upload, id)
    end
end

-- Answers 0 if `name` is given and no longer stands for `identifier`, as when one of its `uploads` is condemned.
function operations.submit(name, identifier, jobs, batch, uploads)
    if name ~= '' then
        local key = 'weylwalk:key:' .. name
        local held, accepted = unpack(redis.call('HMGET', key, 'id', 'accepted'))
        if held ~= identifier then return 0 end
        if accepted then return exists(identifier) and 1 or 0 end
        for _, upload in ipairs(cjson.decode(uploads)) do
            if redis.call('EXISTS', 'weylwalk:condemned:' .. upload) == 1 then redis.call('DEL', key); return 0 end
        end
        redis.call('HSET', key, 'accepted', 1)
        redis.call('PERSIST', key)
    end
    for _, entry in ipairs(cjson.decode(jobs)) do
        choose(entry[1])
        if redis.call('EXISTS', job) == 0 then
            set('submitted', stamp, 'epoch', 0, 'attempts', 0, 'deaths', 0, unpack(entry, 2))
            register()
            enqueue('')
            if batch == '' then changed() end
        end
    end
    if batch ~= '' then
        redis.call('SET', 'weylwalk:' .. identifier, batch)
        redis.call('SADD', KNOWN, identifier)
        want_copy(identifier)
    end
    return 1
end

local function restore_key(name, identifier, fingerprint)
    if name and fingerprint and redis.call('HEXISTS', 'weylwalk:key:' .. name, 'accepted') == 0 then
        redis.call('HSET', 'weylwalk:key:' .. name, 'id', identifier, 'fingerprint', fingerprint, 'accepted', 1)
        redis.call('PERSIST', 'weylwalk:key:' .. name)
    end
end

-- Takes in a job from the store, with its items by their names. Answers 0 if it was deleted, or if the ledger
-- has it, unless it has ended there after fewer tries than the store knows of.
function operations.restore(identifier, fields, entries)
    choose(identifier)
    if redis.call('HEXISTS', DELETED, id) == 1 then return 0 end
    local sequence = get('sequence')
    if sequence then
        local is_behind = get('finished') and tonumber(get('attempts')) < tonumber(cjson.decode(fields).attempts)
        if not is_behind then return 0 end
    end
    redis.call('DEL', job, items, parts)
    update(fields)
    set('deaths', 0)
    if sequence then set('sequence', sequence) else register() end
    for name, entry in pairs(cjson.decode(entries)) do redis.call('HSET', items, name, entry) end
    restore_key(get('key'), id, get('fingerprint'))
    if get('state') == 'queued' then enqueue(get('reason')) end
    changed()
    return 1
end

function operations.restore_batch(identifier, record, fingerprint)
    if exists(identifier) or redis.call('HEXISTS', DELETED, identifier) == 1 then return 0 end
    redis.call('SET', 'weylwalk:' .. identifier, record)
    redis.call('SADD', KNOWN, identifier)
    restore_key(cjson.decode(record).key, identifier, fingerprint)
    return 1
end

-- Puts on record a deletion that is known from elsewhere.
function operations.note_deleted(identifier, batch)
    if exists(identifier) then return 0 end
    redis.call('HSET', DELETED, identifier, batch)
    redis.call('SADD', KNOWN, identifier)
    want_copy(identifier)
    return 1
end

function operations.cancel(ids)
    return each(ids, function()
        if get('state') == 'queued' then finish('cancelled', 'cancelled on request') end
        if get('state') == 'running' then set('cancel', 1) end
        return get('state') or ''
    end)
end

-- A job that is given another `spec` is planned anew. One that is done is retried only if it is `damaged`.
-- In both cases it needs a worker of this `release`.
function operations.retry(ids, spec, release, damaged)
    return each(ids, function()
        if get('state') == 'failed' or get('state') == 'cancelled' or (get('state') == 'done' and damaged == '1') then
            if (spec ~= '' or damaged == '1') and not get('needs') then set('needs', release) end
            if spec ~= '' then
                set('spec', spec)
                redis.call('HDEL', job, 'plan')
            end
            set('deaths', 0)
            redis.call('HDEL', job, 'gpu_failure', 'repairs')
            enqueue('')
            changed()
        end
        return get('state') or ''
    end)
end

local function forget_key(name, identifier)
    if name and redis.call('HGET', 'weylwalk:key:' .. name, 'id') == identifier then
        redis.call('DEL', 'weylwalk:key:' .. name)
    end
end

-- Forgets the jobs, and their batch if it is named. Unless forced, it answers 0 and does nothing if one is running.
function operations.delete(ids, batch, force)
    for _, running in ipairs(each(ids, function() return get('state') == 'running' end)) do
        if running and force == '0' then return 0 end
    end
    each(ids, function()
        if not exists(id) then return 0 end
        redis.call('HSET', DELETED, id, get('batch') or '')
        redis.call('SADD', KNOWN, id)
        if batch == '' then want_copy(id) end
        for _, upload in ipairs(cjson.decode(get('uploads') or '[]')) do
            redis.call('SREM', 'weylwalk:upload:' .. upload, id)
        end
        remove_from_both(QUEUES)
        remove_from_both(LEASES)
        redis.call('ZREM', ALL, id)
        forget_key(get('key'), id)
        return redis.call('DEL', job, items, parts)
    end)
    if batch ~= '' and exists(batch) then
        forget_key(cjson.decode(redis.call('GET', 'weylwalk:' .. batch)).key, batch)
        redis.call('DEL', 'weylwalk:' .. batch)
        redis.call('HSET', DELETED, batch, '')
        want_copy(batch)
    end
    return 1
end

-- Deletes the jobs only if each of them ended before that time, and has not been retried.
function operations.expire(ids, batch, before)
    local function recent() return get('state') and tonumber(get('finished') or before) >= tonumber(before) end
    for _, answer in ipairs(each(ids, recent)) do
        if answer then return 0 end
    end
    return operations.delete(ids, batch, '0')
end

-- Clients of weylwalk 0.1 and 0.2 ask for no copies, so their jobs are found by their place in the order of submission.
local function want_copies_of_new_jobs(count)
    local seen = redis.call('GET', 'weylwalk:copied_sequence') or 0
    local found = redis.call('ZRANGEBYSCORE', ALL, '(' .. seen, '+inf', 'WITHSCORES', 'LIMIT', 0, count)
    for n = 1, #found, 2 do
        choose(found[n])
        for _, identifier in ipairs({id, get('batch') or id}) do
            if redis.call('SADD', KNOWN, identifier) == 1 then redis.call('ZADD', UNCOPIED, now, identifier) end
        end
    end
    if #found > 0 then redis.call('SET', 'weylwalk:copied_sequence', found[#found]) end
end

-- Answers up to `count` ids whose journals are due to be copied. They are not offered again for a while.
function operations.take_uncopied(count)
    want_copies_of_new_jobs(1000)
    local due = redis.call('ZRANGEBYSCORE', UNCOPIED, '-inf', now, 'LIMIT', 0, count)
    for _, identifier in ipairs(due) do redis.call('ZADD', UNCOPIED, now + COPY_SECONDS, identifier) end
    return due
end

-- `revision` is the one that was copied, or 'absent'. Answers 0 if that is out of date, and must be copied again.
function operations.copied(identifier, revision)
    choose(identifier)
    local present_revision = 'absent'
    if exists(identifier) then present_revision = get('revision') or '' end
    if revision ~= present_revision then
        want_copy(identifier)
        return 0
    end
    redis.call('ZREM', UNCOPIED, identifier)
    return 1
end

-- These two only read.
function operations.sizes(ids)
    return each(ids, function()
        local total = 0
        for _, entry in ipairs(redis.call('HVALS', items)) do total = total + (cjson.decode(entry).bytes or 0) end
        return total
    end)
end

-- As JSON, the id and some fields of the `count` jobs that were submitted next after that `sequence`.
function operations.overview(sequence, count, ...)
    local rows = {}
    for n, identifier in ipairs(redis.call('ZRANGEBYSCORE', ALL, '(' .. sequence, '+inf', 'LIMIT', 0, count)) do
        rows[n] = {identifier, unpack(redis.call('HMGET', 'weylwalk:job:' .. identifier, 'sequence', ...))}
    end
    return #rows > 0 and cjson.encode(rows) or '[]'
end

if on_job[ARGV[1]] then
    choose(ARGV[2])
    return on_job[ARGV[1]](unpack(ARGV, 3))
end
return operations[ARGV[1]](unpack(ARGV, 2))
