"""The source that fetches record batches as bytes."""

from ..client_factory import ClientFactory
from .interface import CannotServeError
from .librdkafka import LibrdkafkaSource


class BatchSource(LibrdkafkaSource):
    def __init__(self, clients: ClientFactory, partition_count: int) -> None:
        raise CannotServeError("unavailable", "this build has no batch fetcher")
