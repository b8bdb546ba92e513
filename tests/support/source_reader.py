"""Reads from either source of records, with no worker around it."""

from contextlib import AbstractContextManager

from ksketch.decoding.record_batch import RecordBatch
from ksketch.kafka.client_factory import ClientFactory
from ksketch.kafka.sources.batches import BatchSource
from ksketch.kafka.sources.librdkafka import LibrdkafkaSource

from .requirements import require_compiled_kernel
from .waiting import wait_until

FETCHERS = "batches", "librdkafka"


class SourceReader(AbstractContextManager):
    """`values` has the values of all records so far, and `events` has everything else."""

    def __init__(self, fetcher, properties):
        self.clients = ClientFactory(properties)
        if fetcher == "batches":
            require_compiled_kernel()
            self.source = BatchSource(self.clients, 1)
        else:
            consumer = self.clients.record_consumer("reader")
            self.source = LibrdkafkaSource(consumer, self.clients, "reader")
        self.values = []
        self.events = []

    def __exit__(self, *_):
        self.source.close()

    def read_until(self, condition, what):
        def poll():
            for item in self.source.poll(0.02):
                if isinstance(item, RecordBatch):
                    self.values += item.values
                else:
                    self.events.append(item)
            return condition()

        return wait_until(poll, what, pause=0)

    def read_to(self, event):
        """Read until this event has come. Events are compared with their types."""
        wanted = type(event), event
        self.read_until(lambda: wanted in ((type(e), e) for e in self.events), f"{event} comes")

    def read_until_it_raises(self):
        self.read_until(lambda: self.values or self.events, "the source raises an error")
