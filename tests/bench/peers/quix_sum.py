"""Sums the deltas by key with Quix Streams. peer_runner.py has the protocol.

Quix keeps its default store and changelog, and commits as often as ksketch checkpoints by default.
"""

import json
import sys
import uuid

from quixstreams import Application


def main(address, folder, tuning):
    topic, records, *keys = input().split()
    totals = {key.encode(): None for key in keys}
    left = int(records)
    app = Application(
        address,
        consumer_group=uuid.uuid4().hex,
        auto_offset_reset="earliest",
        commit_interval=10,
        consumer_extra_config=json.loads(tuning),
        state_dir=folder,
        loglevel=None,
    )

    def add(value, key, _timestamp, _headers, state):
        nonlocal left
        if left == int(records):
            print("started 0", flush=True)
        total = state.get("total", 0) + int(value)
        state.set("total", total)
        if key in totals:
            totals[key] = total
        left -= 1
        if left == 0:
            print("done", json.dumps(list(totals.values())), sep="\n", flush=True)
            sys.stdin.read()
            app.stop()

    source = app.topic(topic, key_deserializer="bytes", value_deserializer="bytes")
    app.dataframe(source).update(add, stateful=True, metadata=True)
    app.run()


main(*sys.argv[1:])
