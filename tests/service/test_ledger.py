"""Random histories of the ledger, on a real server, against a model that fits on a page."""

from dataclasses import dataclass, field

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from processes import Processes
from weylwalk.queue.connection import Connection
from weylwalk.queue.ledger import Claim, Ledger
from weylwalk.queue.status import ledger_fields

ANY = st.integers(0, 5)


@dataclass
class Model:
    priority: int
    state: str = "queued"
    epoch: int = 0
    deaths: int = 0
    claim: Claim | None = None
    expired: bool = False
    cancelling: bool = False
    items: set = field(default_factory=set)

    def hand_back(self):
        self.end("cancelled" if self.cancelling else "queued")

    def end(self, state):
        self.state, self.claim, self.cancelling = state, None, False


def entry(priority):
    return ledger_fields("evolution", {"t": 1, "device": "cpu", "priority": priority, "name": ""})


class History(RuleBasedStateMachine):
    """Every id and claim that was ever given out stays in play, as it does in a slow client or worker."""

    def __init__(self, ledger):
        super().__init__()
        ledger._redis.flushall()
        self.ledger, self.jobs, self.keys, self.ids, self.claims = ledger, {}, {}, [], []

    def pick(self, n):
        job = self.ids[~(n % len(self.ids))]
        return job, self.jobs.get(job, Model(0, state=""))

    def pick_claim(self, n):
        claim = self.claims[~(n % len(self.claims))]
        model = self.jobs.get(claim.job)
        return claim, model if model and model.claim == claim else None

    @rule(key=st.sampled_from("ab"), priority=st.sampled_from([1, 5]), repeated=st.booleans())
    def submit(self, key, priority, repeated):
        reservation = self.ledger.reserve(key * 16, str(priority))
        job, known = reservation.identifier, self.keys.get(key)
        if known in self.jobs:
            assert (job, reservation.accepted) == (known, str(self.jobs[known].priority))
            return
        assert job not in self.ids and not reservation.accepted
        for _ in range(1 + repeated):
            assert self.ledger.submit({job: entry(priority)}, None, reservation)
        self.keys[key], self.jobs[job] = job, Model(priority)
        self.ids.append(job)

    @precondition(lambda self: self.ids)
    @rule(n=ANY, expired=st.booleans())
    def claim(self, n, expired):
        job, model = self.pick(n)
        assert self.ledger.claim(job, model.epoch - 1, "late", 60) is None
        claim = self.ledger.claim(job, model.epoch, "worker", -1 if expired else 60)
        assert (claim is not None) == (model.state == "queued")
        if claim:
            model.state, model.epoch, model.claim, model.expired = "running", model.epoch + 1, claim, expired
            assert claim.epoch == model.epoch
            self.claims.append(claim)

    @precondition(lambda self: self.claims)
    @rule(n=ANY, expired=st.booleans())
    def renew(self, n, expired):
        claim, model = self.pick_claim(n)
        answer = self.ledger.renew(claim, -1 if expired else 60, {})
        assert answer == ("fenced" if not model else "cancel" if model.cancelling else "ok")
        if model:
            model.expired = expired

    @precondition(lambda self: self.claims)
    @rule(n=ANY, known_dead=st.booleans())
    def expire(self, n, known_dead):
        claim, held = self.pick_claim(n)
        model = held if known_dead else self.jobs.get(claim.job)
        answer = self.ledger.bury(claim, "died") if known_dead else self.ledger.reap(claim.job, 0)
        if not (model and model.claim and (known_dead or model.expired)):
            assert answer == ""
            return
        model.deaths += 1
        model.end("failed") if model.deaths == 3 else model.hand_back()
        assert answer == model.state

    @precondition(lambda self: self.claims)
    @rule(n=ANY)
    def commit(self, n):
        claim, model = self.pick_claim(n)
        assert self.ledger.commit(claim, claim.token, {"by": claim.token}) == ("ok" if model else "fenced")
        if model:
            model.deaths = 0
            model.items.add(claim.token)

    @precondition(lambda self: self.claims)
    @rule(n=ANY, state=st.sampled_from(["done", "failed", "queued"]))
    def stop(self, n, state):
        claim, model = self.pick_claim(n)
        if state == "queued":
            assert bool(self.ledger.release(claim, "")) == bool(model)
        else:
            assert self.ledger.finish(claim, state, "", {}) or not model
        if model:
            model.hand_back() if state == "queued" else model.end(state)

    @precondition(lambda self: self.ids)
    @rule(n=ANY)
    def cancel(self, n):
        job, model = self.pick(n)
        model.cancelling = model.state == "running"
        model.state = "cancelled" if model.state == "queued" else model.state
        assert self.ledger.cancel([job]) == [model.state]

    @precondition(lambda self: self.ids)
    @rule(n=ANY)
    def retry(self, n):
        job, model = self.pick(n)
        if model.state in ("failed", "cancelled"):
            model.state, model.deaths = "queued", 0
        assert self.ledger.retry([job]) == [model.state]

    @precondition(lambda self: self.ids)
    @rule(n=ANY, force=st.booleans())
    def delete(self, n, force):
        job, model = self.pick(n)
        allowed = force or model.state != "running"
        assert self.ledger.delete([job], force=force) == allowed
        if allowed:
            self.jobs.pop(job, None)

    @invariant()
    def agrees(self):
        ledger, jobs = self.ledger, self.jobs
        found = dict(zip(self.ids, ledger.all_with_items(self.ids), strict=True))
        assert {
            job: (fields["state"], int(fields["attempts"]), {item["by"] for item in items})
            for job, (fields, items) in found.items()
            if fields or items
        } == {job: (model.state, model.epoch, model.items) for job, model in jobs.items()}
        waiting = [job for job, model in jobs.items() if model.state == "queued"]
        assert ledger.queued_ids(0, 99) == sorted(waiting, key=lambda job: -jobs[job].priority)
        assert set(ledger.running_ids()) == {job for job, model in jobs.items() if model.claim}
        assert ledger.all_ids() == list(jobs) and len(ledger._redis.keys("weylwalk:key:*")) == len(jobs)


@pytest.fixture(scope="module")
def ledger(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("ledger")) as processes:
        processes.serve("--workers=0")
        ledger = Ledger(Connection.load(processes.connection).broker)
        ledger._redis.config_set("appendfsync", "no")
        yield ledger


def test_random_histories(ledger):
    run_state_machine_as_test(
        lambda: History(ledger), settings=settings(max_examples=40, stateful_step_count=60)
    )


def test_a_reservation_lapses_with_the_job_that_another_client_made_of_it(ledger):
    slow, quick = (ledger.reserve("c" * 16, "same") for _ in range(2))
    assert slow == quick and ledger.submit({quick.identifier: entry(5)}, None, quick)
    ledger.delete([quick.identifier])
    assert not ledger.submit({slow.identifier: entry(5)}, None, slow) and not ledger.job(slow.identifier)


def test_of_two_different_jobs_that_race_for_a_key_one_is_told(ledger):
    first, second = (ledger.reserve("d" * 16, content) for content in ("one", "other"))
    assert ledger.submit({second.identifier: entry(5)}, None, second)
    assert not ledger.submit({first.identifier: entry(5)}, None, first)
    assert ledger.reserve("d" * 16, "one").accepted == "other"


@pytest.mark.parametrize("name", ["e" * 16, "batch-" + "f" * 16])
def test_a_key_of_the_first_release_still_names_its_job(ledger, name):
    ledger.submit({name[-16:]: entry(5) | {"fingerprint": "old"}})
    if name.startswith("batch"):
        ledger._redis.set(f"weylwalk:{name}", f'{{"jobs": ["{"0" * 16}", "{name[-16:]}"]}}')
    found = ledger.reserve(name, "old")
    assert (found.identifier, found.accepted) == (name, "old")


def test_parts_are_leased_in_order_and_committed_once(ledger):
    ledger._redis.flushall()
    ledger.submit({(job := "1" * 16): entry(5)})
    claim = ledger.claim(job, 0, "lead", 60)

    def take(count, seconds=60, steal=False):
        return ledger.take_parts(job, count, seconds, steal=steal), ledger.queued_ids(0, 9) == [job]

    assert ledger.want_parts(claim, list(range(12)), {"shared": 1})
    assert take(11) == ((12, list(range(11))), True) and take(5, seconds=-1) == ((12, [11]), True)
    assert take(5) == ((12, [11]), False) and take(5) == ((12, []), False)
    ledger.release_parts(job, [7])
    assert ledger.queued_ids(0, 9) == [job] and take(5)[0] == (12, [7])
    assert take(1, steal=True)[0] == (12, [0])
    assert [ledger.commit_part(job, 0, {"by": by}) for by in "aab"] == ["ok", "ok", "fenced"]
    assert ledger.with_items(job)[1] == [{"by": "a"}]
    assert ledger.renew_parts(job, [0, 1], 60) == ("ok", 11, [0])

    ledger.bury(claim, "died")
    assert ledger.renew_parts(job, [1], 60)[0] == "ok" and ledger.commit_part(job, 1, {"by": "b"}) == "ok"
    assert not ledger.want_parts(claim, [0], {}) and ledger.job(job)["deaths"] == "0"
    ledger.release_parts(job, [2])
    assert take(1) == ((10, []), True), "it waits for a lead"
    claim = ledger.claim(job, 1, "next", 60)
    ledger.cancel([job])
    assert take(1) == ((10, []), False) and ledger.renew_parts(job, [], 60)[0] == "cancel"
    ledger.finish(claim, "done", "", {})
    assert ledger.with_items(job)[1] == [] and ledger.renew_parts(job, [2], 60) == ("fenced", 0, [2])
    ledger.delete([job])
    ledger.release_parts(job, [3])
    assert ledger.commit_part(job, 3, {"by": "late"}) == "fenced" and take(1) == ((0, []), False)
    assert ledger._redis.keys(f"*{job}") == []
