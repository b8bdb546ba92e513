"""Signed Count-Min sketches for Kafka consumers.

The names below are the public interface; the submodules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from .errors import (
    ClusterError,
    KsketchError,
    NotYetError,
    QueryError,
    RetriableError,
    SettingsError,
)
from .kafka_types import Record
from .version import __version__

if TYPE_CHECKING:
    from .clients.client import Client
    from .clients.emitter import Emitter
    from .plugin.attach import attach
    from .plugin.proxy import AttachedConsumer
else:
    _MODULES = {
        "AttachedConsumer": ".plugin.proxy",
        "Client": ".clients.client",
        "Emitter": ".clients.emitter",
        "attach": ".plugin.attach",
    }

    def __getattr__(name: str) -> object:
        """Kafka's client is slow to import, so it waits until it is needed."""
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_MODULES[name], __name__), name)


__all__ = [
    "AttachedConsumer",
    "Client",
    "ClusterError",
    "Emitter",
    "KsketchError",
    "NotYetError",
    "QueryError",
    "Record",
    "RetriableError",
    "SettingsError",
    "__version__",
    "attach",
]
