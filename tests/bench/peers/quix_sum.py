"""Quix Streams' stateful sum by key, in an environment of its own. peer_runner.py has the protocol.

It keeps its default store and changelog, and commits as often as ksketch checkpoints by default.
"""

import json
import sys
import uuid

from quixstreams import Application


def main(address, topic, records, folder, tuning):
    totals, left = {key.encode(): None for key in input().split()}, int(records)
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
            print("started", flush=True)
        state.set("total", total := state.get("total", 0) + int(value))
        if key in totals:
            totals[key] = total
        if not (left := left - 1):
            print("done", json.dumps(list(totals.values())), sep="\n", flush=True)
            sys.stdin.read()
            app.stop()

    source = app.topic(topic, key_deserializer="bytes", value_deserializer="bytes")
    app.dataframe(source).update(add, stateful=True, metadata=True)
    app.run()


main(*sys.argv[1:])
