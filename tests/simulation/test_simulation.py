"""A short simulation, and proof that it notices a broken rule. `make simulate` is the long one."""

import re
from collections import Counter

import pytest

from ksketch.store.log_client import LogClient
from sketch_core.worker_api import Commit, CommitLog, Shard

from .world import ViolationError, simulate

pytestmark = pytest.mark.slow
FAULTS = {"crash", "freeze", "lost acknowledgement", "late write", "compaction", "damaged entry"}


def test_the_promises_hold_under_every_kind_of_fault():
    events = sum(map(simulate, range(150)), Counter())
    assert events.keys() >= FAULTS | {"damaged base", "InTopic", "InFolder"}


def skip_the_position_check(monkeypatch):
    monkeypatch.setattr(Commit, "continues", lambda *_: True)
    monkeypatch.setattr(Commit, "check", lambda *_: None)


def stop_reading_at_the_own_commit(monkeypatch):
    def finish_commit(client):
        if client._pending is None or not client.log.shard.in_flight:
            return False
        write = client.log.commit_write(client._pending.content, 0)
        client._write(write)
        records, _ = client.store.read_log(client.log.sketch, client.log.received_to)
        values = [value for _, value in records]
        if write.record in values:
            client.log.receive(records[: values.index(write.record) + 1])
            client._load_entries()
        return True

    monkeypatch.setattr(LogClient, "_finish_commit", finish_commit)
    monkeypatch.setattr(LogClient, "_receive", _receive_only_when_idle(LogClient._receive))


def _receive_only_when_idle(receive):
    def call(client):
        if client._is_at_end or client.log.total is None or client._pending is None:
            receive(client)

    return call


def trim_up_to_the_newest_base(monkeypatch):
    def deletable(log, stored_blobs):
        return (log.base.body.covers if log.base else -1), []

    monkeypatch.setattr(CommitLog, "deletable", deletable)
    monkeypatch.setattr(CommitLog, "needs_base", CommitLog.disagrees)  # one base is now enough


def never_pause_a_contested_partition(monkeypatch):
    monkeypatch.setattr(Shard, "contested", [])


@pytest.mark.parametrize(
    ("break_rule", "promise", "likely_seed"),
    [
        (skip_the_position_check, "do not match the positions|went back", 0),
        (stop_reading_at_the_own_commit, "called durable, and is not", 175),
        (trim_up_to_the_newest_base, "went back", 1),
        (never_pause_a_contested_partition, "no progress", 0),
    ],
)
def test_the_simulation_fails_when_a_rule_is_broken(monkeypatch, break_rule, promise, likely_seed):
    """A change to the store can move the seed that shows it. The test then searches, slowly."""
    break_rule(monkeypatch)
    seeds = [likely_seed, *range(300)]
    assert any(re.search(promise, violation) for violation in violations(seeds))


def violations(seeds):
    for seed in seeds:
        try:
            simulate(seed)
        except ViolationError as error:
            yield str(error)
