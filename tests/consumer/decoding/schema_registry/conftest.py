"""A registry on loopback, and readers that are closed after the test."""

import pytest

from ksketch.decoding.schema_registry.deserializer import RegistryDeserializer
from tests.consumer.decoding.schema_registry.reading import ALL
from tests.support.schema_registry import SchemaRegistry


@pytest.fixture
def registry():
    with SchemaRegistry() as registry:
        yield registry


@pytest.fixture
def reader_of():
    readers = []

    def make(properties, kinds=ALL, **options):
        readers.append(RegistryDeserializer(properties, kinds, **options))
        return readers[-1]

    yield make
    for reader in readers:
        reader.close()


@pytest.fixture
def read(registry, reader_of):
    return reader_of(registry.properties).read
