"""A registry on loopback, and deserializers that are closed after the test."""

import pytest

from ksketch.decoding.schema_registry.deserializer import RegistryDeserializer
from tests.consumer.decoding.schema_registry.helpers import ALL
from tests.support.schema_registry import SchemaRegistry


@pytest.fixture
def registry():
    with SchemaRegistry() as registry:
        yield registry


@pytest.fixture
def make_deserializer():
    deserializers = []

    def make(properties, kinds=ALL, **options):
        deserializers.append(RegistryDeserializer(properties, kinds, **options))
        return deserializers[-1]

    yield make
    for deserializer in deserializers:
        deserializer.close()


@pytest.fixture
def read(registry, make_deserializer):
    return make_deserializer(registry.properties).read
