"""The real stores, over a topic and a folder that misbehave as real ones can."""

import os
import tempfile
from pathlib import Path
from unittest.mock import patch

from ksketch.errors import StoreError
from ksketch.store import directory_store
from ksketch.store.directory_store import DirectoryStore
from ksketch.store.topic_store import LOG_PARTITION, TopicStore
from tests.support.memory_topic import MemoryTopic

SKETCH = "sketch"


class InTopic:
    """A state topic that compacts at any time, and whose writes can fail or land late."""

    def __init__(self, world, stack):
        self.world = world
        self.topic = MemoryTopic(world.rng.choice([1, 3]))
        self.delayed = []  # writes that have timed out, and will still land

    def store(self):
        return TopicStore(TopicClient(self), chunk_bytes=2000)

    def land(self, partition, record):
        offset = self.topic.write(partition, [record])
        if record[0].startswith(b"log/") and record[1] is not None:
            self.world.on_append()
        return offset

    def background(self):
        rng = self.world.rng
        if self.delayed and rng.random() < 0.5:
            self.world.note("late write")
            self.land(*self.delayed.pop(rng.randrange(len(self.delayed))))
        else:
            self.world.note("compaction")
            self.topic.compact(below=rng.randint(0, len(self.topic.records)))

    def damage_entry(self, index):
        partition, key, value = self.topic.records[index]
        how = self.world.rng.choice(["corrupt", "lose", "repeat its key"])
        if how == "repeat its key":  # compaction will then move the entry
            self.land(partition, (key, value))
        else:
            self.topic.records[index] = (partition, key, value[:-1]) if how == "corrupt" else None

    def damage_blob(self, name):
        for offset, record in enumerate(self.topic.records):
            if record and record[2] and record[1] == f"blob-chunk/{SKETCH}/{name}/0".encode():
                self.topic.records[offset] = (*record[:2], b"junk")


class TopicClient:
    """One worker's connection. It reads the log partition only when it is made to."""

    name = "simulated.state"

    def __init__(self, place):
        self._place, self._world, self._topic = place, place.world, place.topic
        self.partitions = place.topic.partitions
        self._position = 0

    def follow(self, follower):
        self._follower = follower

    def catch_up(self):
        """Fetch a few records at a time, and hand them over once a fetch has reached the end."""
        held = []
        while True:
            self._world.io()
            records = self._topic.log_records(self._position)
            count = self._world.rng.choice([1, 5, 1000])
            held += records[:count]
            is_at_end = len(records) <= count
            end = len(self._topic.records) if is_at_end else held[-1][0] + 1
            self._position = end
            if is_at_end:
                self._follower(held, False)
                return

    def write(self, partition, records):
        return min([self._send(partition, record) for record in records])

    def append_once(self, record):
        self._send(LOG_PARTITION, record)
        self.catch_up()

    def read(self, partition, start):
        self._world.io()
        self._world.maybe_fail("failed read")
        yield from self._topic.read(partition, start)

    def _send(self, partition, record):
        self._world.io()
        try:
            self._world.maybe_fail("failed write")
        except StoreError:
            if self._world.rng.random() < 0.5:
                self._place.delayed.append((partition, record))
            raise
        offset = self._place.land(partition, record)
        self._world.io()
        self._world.maybe_fail("lost acknowledgement")
        return offset


class InFolder:
    """A folder in which anything can happen between any two file operations."""

    def __init__(self, world, stack):
        self.world = world
        memory = Path("/dev/shm")
        parent = memory if os.access(memory, os.W_OK) else None
        self.root = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=parent)))
        stack.enter_context(patch.object(os, "fsync", lambda _: None))
        for name in "_list", "_load", "_write_and_sync", "_link_or_rename", "_sync_folder":
            stack.enter_context(patch.object(directory_store, name, self._unreliable(name)))
        delete = directory_store._delete

        def delete_slowly(paths):
            for path in paths:
                world.io()
                delete([path])

        stack.enter_context(patch.object(directory_store, "_delete", delete_slowly))

    def store(self):
        return DirectoryStore(self.root)

    def background(self):
        pass

    def damage_entry(self, index):
        path = self.root / SKETCH / "+log" / f"{index:018d}.entry"
        if self.world.rng.random() < 0.5:
            path.write_bytes(path.read_bytes()[:-1])
        else:
            path.unlink()

    def damage_blob(self, name):
        (self.root / SKETCH / "+blobs" / f"{name}.blob").write_bytes(b"junk")

    def _unreliable(self, name):
        real = getattr(directory_store, name)
        fault = {"_sync_folder": "lost acknowledgement", "_write_and_sync": "failed write"}

        def call(*arguments):
            self.world.io()
            self.world.maybe_fail(fault.get(name, "failed read"))
            result = real(*arguments)
            if name == "_link_or_rename" and result:
                self.world.on_append()
            return result

        return call
