"""Failures, split by who can mend them. Each message gives the cause and the remedy."""


class KsketchError(Exception):
    """The base of every error that ksketch raises."""


class SettingsError(KsketchError):
    """A flag, an argument or the configuration file is wrong."""


class ClusterError(KsketchError):
    """Kafka cannot be reached, or refuses what ksketch needs."""


class StateError(KsketchError):
    """The stored state cannot be used, or to continue from it would miscount."""


class StoreError(StateError):
    """The store failed in a way that may pass."""


class BadRecordError(KsketchError):
    """A record cannot be counted. `reason` is from the set in docs/formats.md: it is a label."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class RetriableError(KsketchError):
    """Records cannot be dealt with for now, through no fault of theirs. They are read again."""


NotYetError = RetriableError  # the same class, under its other public name


class QueryError(KsketchError):
    """A request got no answer. `code` is one of the control protocol's error codes."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message
