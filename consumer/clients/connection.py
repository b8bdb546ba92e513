"""Checks the connection arguments that `Client` and `Emitter` share, and builds their factory."""

import re
from collections.abc import Mapping

from ..errors import SettingsError
from ..kafka.client_factory import ClientFactory

_SURROGATE = re.compile(r"[\ud800-\udfff]")  # invalid in UTF-8, and can crash confluent-kafka


def new_client_factory(
    bootstrap_server: str,
    properties: Mapping[str, object] | None,
    defaults: Mapping[str, object] | None = None,
) -> ClientFactory:
    """Return a factory with the caller's properties, which override `defaults`.

    Raise SettingsError for properties that librdkafka could not be given. Its message shows no name
    and no value, because either may be a secret.
    """
    try:
        merged = {**(defaults or {}), **(properties or {})}
    except TypeError:
        raise SettingsError(
            'properties must be a dict, like {"security.protocol": "ssl"}, '
            f"not {type(properties).__name__}"
        ) from None
    merged["bootstrap.servers"] = bootstrap_server
    for name, value in merged.items():
        if not isinstance(name, str):
            raise SettingsError('the names in properties must be text, like "client.id"')
        if _SURROGATE.search(name) or (isinstance(value, str) and _SURROGATE.search(value)):
            raise SettingsError("a Kafka property is not valid Unicode; check how it was decoded")
    return ClientFactory(merged)
