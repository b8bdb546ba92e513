"""Signed Count-Min sketches for Kafka consumers.

The names below are the public interface; the submodules are not.
"""

from typing import TYPE_CHECKING

from .errors import ClusterError, KsketchError, QueryError, SettingsError
from .version import __version__

if TYPE_CHECKING:
    from .client import Client
else:

    def __getattr__(name: str) -> object:
        """Kafka's client is slow to import, so it waits until it is needed."""
        if name != "Client":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from .client import Client

        return Client


__all__ = ["Client", "ClusterError", "KsketchError", "QueryError", "SettingsError", "__version__"]
