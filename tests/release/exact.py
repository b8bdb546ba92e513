"""Counts a release's input exactly, with none of ksketch's code."""

import json
from collections import Counter, defaultdict
from decimal import Decimal
from ipaddress import ip_address, ip_network
from typing import NamedTuple

_BUCKET_MS = {"1m": 60_000}


class Update(NamedTuple):
    partition: tuple[str, int]
    time: int
    key: str | int
    delta: Decimal


class ExactCount:
    """What one sketch, with the settings of its TOML table, should make of the records."""

    def __init__(self, settings, records):
        self._settings = settings
        self.tombstones = 0
        self.rejected = 0
        self._updates = []
        for record in records:
            if record["topic"] in settings["topics"]:
                self._take(record)

    def code(self, key):
        """An address as its number, and any other key as it is."""
        return int(ip_address(key)) if self._settings.get("key_type") == "ipv4" else key

    def ends(self, asked):
        """The codes at the ends of a CIDR block or of a pair."""
        if isinstance(asked, str):
            block = ip_network(asked)
            return int(block[0]), int(block[-1])
        return self.code(asked[0]), self.code(asked[1])

    def updates(self, span=None):
        """Those of all time, or those in the span whose buckets are still kept."""
        if span is None:
            return self._updates
        length = _BUCKET_MS[self._settings["window"]]
        buckets = defaultdict(set)
        for update in self._updates:
            buckets[update.partition].add(update.time // length)
        inside = []
        for update in self._updates:
            kept = sorted(buckets[update.partition])[-self._settings["keep"] :]
            if update.time // length in kept and span["since"] <= update.time < span["until"]:
                inside.append(update)
        return inside

    def totals(self, span=None):
        totals = Counter()
        for update in self.updates(span):
            totals[update.key] += update.delta
        return totals

    def _take(self, record):
        if record["value"] is None:
            self.tombstones += 1
            return
        try:
            self._updates += self._read(record)
        except (KeyError, ValueError):
            self.rejected += 1

    def _read(self, record):
        settings = self._settings
        partition = (record["topic"], record["partition"])
        if settings.get("format", "text") == "text":
            delta = Decimal(int(record["value"]))
            return [Update(partition, record["timestamp"], record["key"], delta)]
        fields = json.loads(record["value"])
        for condition in settings.get("where", []):
            field, _, wanted = condition.partition("=")
            if json.dumps(fields.get(field)) != wanted:
                return []
        key = self.code(fields[settings["key_field"]])
        if "range" in settings:
            self._check_range(key)
        delta = Decimal(1 if settings.get("count") else fields[settings["delta_field"]])
        time = fields[settings["time_field"]] if "time_field" in settings else record["timestamp"]
        return [Update(partition, time, key, delta)]

    def _check_range(self, key):
        text = self._settings["range"]
        low, high = self.ends(text if "/" in text else [int(end) for end in text.split(":")])
        if not low <= key <= high:
            raise ValueError("the key is out of range")
