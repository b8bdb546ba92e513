"""A state topic in memory, for tests that must stop a writer between any two records."""

from ksketch.store.topic_store import LOG_PARTITION, TopicStore


class MemoryTopic:
    name = "memory.state"

    def __init__(self, partitions=2, records=()):
        self.partitions = partitions
        self.records = list(records)  # (partition, key, value), or None once compacted away
        self.read_count = 0
        self._followers = []

    def store(self, chunk_bytes=400):
        return TopicStore(self, chunk_bytes)

    def write(self, partition, records):
        start = len(self.records)
        for key, value in records:
            self.records.append((partition, key, value))
            for follower in self._followers if partition == LOG_PARTITION else ():
                follower([(len(self.records) - 1, (key, value))], False)
        return start

    def append_once(self, record):
        self.write(LOG_PARTITION, [record])

    def post(self, record):
        self.write(LOG_PARTITION, [record])

    def read(self, partition, start):
        for place, key, value in filter(None, self.records[start:]):
            if place == partition:
                self.read_count += 1
                yield key, value

    def log_records(self, start=0):
        """The records of the log partition, each with its offset."""
        records = enumerate(self.records[start:], start)
        return [(offset, each[1:]) for offset, each in records if each and each[0] == LOG_PARTITION]

    def follow(self, follower):
        follower(self.log_records(), True)
        self._followers.append(follower)

    def catch_up(self):
        pass

    def reconnect(self):
        for follower in self._followers:
            follower(self.log_records(), True)

    def live(self):
        """What compaction leaves, by key."""
        latest = {(place, key): value for place, key, value in filter(None, self.records)}
        return {key: value for (_, key), value in latest.items() if value is not None}

    def compact(self, below=None):
        """Compact the records below this offset, or all."""
        closed = self.records[:below]
        last = {record[:2]: offset for offset, record in enumerate(closed) if record}
        self.records[: len(closed)] = [
            record if record and record[2] is not None and last[record[:2]] == offset else None
            for offset, record in enumerate(closed)
        ]
        return self
