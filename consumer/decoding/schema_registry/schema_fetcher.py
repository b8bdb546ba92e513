"""Fetches a schema, and all the schemas that it refers to, without blocking the caller for long.

The client's timeout bounds neither the DNS lookup nor a whole response, so a fetch runs on its own
thread. If it takes more than MAX_WAIT_SECONDS, the caller gets a RetriableError. The fetch
continues, and a later call for the same id collects its result.
"""

from collections.abc import Collection
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, NamedTuple

from ...errors import RetriableError
from ...timing import future_with_timeout

if TYPE_CHECKING:
    from confluent_kafka.schema_registry import SchemaRegistryClient

MAX_WAIT_SECONDS = 2.0
MAX_REFERENCES = 1000
_MAX_UNCOLLECTED = 64  # results that are kept until their records are read again
_SCHEMA_NOT_FOUND = (404, 40403)  # the HTTP status, and the registry's error code
_SUBJECT_OR_VERSION_NOT_FOUND = (40401, 40402)  # the registry's error codes
_CHECK_URL = "check that --schema-registry is the registry's base URL"


class RegisteredSchema(NamedTuple):
    """A schema as the registry sent it, with the schemas that it refers to."""

    schema_type: str
    text: str
    references: dict[str, str]  # texts by name, each after those that it refers to


class SchemaFetcher:
    """A wrapper of the registry's client that runs one fetch at a time, on a thread.

    References are fetched only for a schema whose type is one of `schema_types`.
    """

    def __init__(
        self, client: "SchemaRegistryClient", url: str, schema_types: Collection[str]
    ) -> None:
        self._client = client
        self._url = url
        self._schema_types = schema_types
        self._latest_fetch: Future[RegisteredSchema | None] | None = None
        self._uncollected: dict[int, Future[RegisteredSchema | None]] = {}  # by id, oldest first

    def fetch(self, schema_id: int) -> RegisteredSchema | None:
        """Return the schema, or None if the registry says that it has no such schema.

        Raise RetriableError if the fetch fails or is slow, or if another fetch is still running.
        """
        future = self._uncollected.get(schema_id)
        if future is None and (self._latest_fetch is None or self._latest_fetch.done()):
            future = future_with_timeout(MAX_WAIT_SECONDS, lambda: self._run_fetch(schema_id))
            self._latest_fetch = future
            self._uncollected[schema_id] = future
            if len(self._uncollected) > _MAX_UNCOLLECTED:
                oldest = next(iter(self._uncollected))
                del self._uncollected[oldest]
        if future is None or not future.done():
            raise self._retriable_error(
                schema_id, "is slow to answer", "check its load, and the network"
            )
        return self._uncollected.pop(schema_id).result()

    def close(self) -> None:
        self._client.close()

    def _run_fetch(self, schema_id: int) -> RegisteredSchema | None:
        """Download the schema on the fetch's thread. Any failure becomes a RetriableError."""
        try:
            self._client.clear_caches()  # they have no bound, and ignore the requested format
            return self._download(schema_id)
        except Exception as error:  # noqa: BLE001 - whatever it is, the record is not to blame
            cause, remedy = _explain_failure(error)
        # Raised outside the handler, so that it does not carry the client's error or its secrets.
        raise self._retriable_error(schema_id, cause, remedy)

    def _download(self, schema_id: int) -> RegisteredSchema | None:
        """Request the schema and its references. Return None if the id is unknown."""
        try:
            schema = self._client.get_schema(schema_id)
        except Exception as error:
            if _status_and_code(error) == _SCHEMA_NOT_FOUND:
                return None
            raise
        schema_type = _require_str(schema.schema_type or "AVRO")
        references: dict[str, str] = {}
        if schema_type in self._schema_types and schema_type != "JSON":
            schema_format = None
            if schema_type == "PROTOBUF":
                # This format gives a compiled descriptor, so no .proto compiler is needed.
                schema_format = "serialized"
                self._client.clear_caches()
                schema = self._client.get_schema(schema_id, fmt=schema_format)
            self._download_references(schema, schema_format, references, set())
        return RegisteredSchema(schema_type, _require_str(schema.schema_str), references)

    def _download_references(
        self, schema: Any, schema_format: str | None, texts: dict[str, str], seen: set[str]
    ) -> None:
        """Add every schema that `schema` refers to, directly or not, to `texts`, depth first."""
        for reference in schema.references or ():
            name = _require_str(reference.name)
            if name in seen:
                continue
            seen.add(name)
            if len(seen) > MAX_REFERENCES:
                raise RecursionError
            # Records outlive the soft deletion of a version that their schema uses.
            version = self._client.get_version(
                reference.subject, reference.version, deleted=True, fmt=schema_format
            )
            self._download_references(version.schema, schema_format, texts, seen)
            texts[name] = _require_str(version.schema.schema_str)

    def _retriable_error(self, schema_id: int, cause: str, remedy: str) -> RetriableError:
        return RetriableError(
            f"schema {schema_id} is needed, and Schema Registry at {self._url} {cause}; {remedy}"
        )


def _require_str(value: object) -> str:
    if not isinstance(value, str):
        raise TypeError
    return value


def _status_and_code(error: Exception) -> tuple[int | None, object]:
    """Return the error's HTTP status and the registry's error code. Either may be None."""
    return getattr(error, "http_status_code", None), getattr(error, "error_code", None)


def _explain_failure(error: Exception) -> tuple[str, str]:
    """Return the cause of a failed fetch, and the remedy.

    The response's text is left out, because a proxy may quote the request and its credentials.
    """
    status, code = _status_and_code(error)
    if status is None:
        return _explain_failure_without_status(error)
    cause = f"answers HTTP {status}"
    if type(code) is int and code > 0:
        cause += f", code {code}"
    if status in (401, 403):
        return cause, "check basic.auth.user.info, and that this user may read schemas"
    if status == 429 or status >= 500:
        return cause, "check its health and its quotas"
    if code in _SUBJECT_OR_VERSION_NOT_FOUND:
        return cause, "restore the subject and version that the schema refers to"
    return cause, _CHECK_URL


def _explain_failure_without_status(error: Exception) -> tuple[str, str]:
    """Return the cause and remedy of a failure that is not an HTTP error response.

    The HTTP library wraps a TLS failure in its general connection error, so this function
    recognises one by the text of the underlying OSError.
    """
    if isinstance(error, RecursionError):
        return "sends too many references, or a response that is nested too deeply", _CHECK_URL
    if isinstance(error, ValueError | TypeError | AttributeError | KeyError):
        return "sends a response that does not match its API", _CHECK_URL
    if type(error).__name__ == "OAuthTokenError":
        return "needs a token, and none was issued", "check the bearer.auth properties"
    underlying: BaseException | None = error
    while underlying is not None and not isinstance(underlying, OSError):
        underlying = underlying.__cause__ or underlying.__context__
    if underlying is not None and underlying.strerror:
        cause = underlying.strerror
    else:
        cause = type(error).__name__
    if "SSL" in cause:
        return f"cannot be reached ({cause})", "check the URL's scheme and the ssl properties"
    return f"cannot be reached ({cause})", "check that it is up, and --schema-registry"
