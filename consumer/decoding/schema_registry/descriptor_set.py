"""Turns plain Protobuf values into documents, by a message type from a descriptor set.

A descriptor set is the file that `protoc --descriptor_set_out` or `buf build` writes. The documents
and the limits are those of Protobuf with a registry. The protobuf package is an extra, so it is
imported only when a deserializer is made.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sketch_core.worker_api import excerpt

from ...errors import BadRecordError, SettingsError
from .wire_format import MalformedError, UnusableSchemaError, describe_framing, has_header

MAX_FILE_BYTES = 64 * 2**20
_MAX_LISTED_NAMES = 20
_HOW_TO_WRITE = "write it with protoc --include_imports --descriptor_set_out=FILE YOUR.proto"


class DescriptorSetDeserializer:
    """A deserializer for values that each hold one message, with nothing in front of it.

    `message` is the type's full name, or an end of that name that no other type has. It may be None
    if the set's last file has only one message. A wrong file or name raises SettingsError.
    """

    def __init__(self, path: Path, message: str | None) -> None:
        try:
            from .protobuf import message_reader
        except ImportError:
            raise SettingsError(
                "--descriptor-set needs packages that are missing: pip install 'ksketch[protobuf]'"
            ) from None
        try:
            descriptor = _find_message(_read_files(path), message)
        except (UnusableSchemaError, RecursionError) as error:
            cause = "it is nested too deep" if isinstance(error, RecursionError) else error
            raise SettingsError(
                f"--descriptor-set {str(path)!r} cannot be used: {cause}; {_HOW_TO_WRITE}"
            ) from None
        self._name = descriptor.full_name
        self._read_message = message_reader(descriptor, check_wire_types=True)

    def read(self, value: bytes) -> object:
        """Return the value's document, or raise BadRecordError."""
        try:
            return self._read_message(value)
        except MalformedError as error:
            raise self._bad_record_error(value, error) from None

    def _bad_record_error(self, value: bytes, error: MalformedError) -> BadRecordError:
        """Build the error for a value that does not parse, naming its framing if it has one.

        No such framing can pass for a message, because its first byte would be a field number 0.
        """
        framing = describe_framing(value)
        if framing is None and has_header(value):
            # Only the registry knows which type the id and the message indexes stand for.
            framing = (
                "it starts with the header of Confluent's Schema Registry: "
                "give --schema-registry URL in place of --descriptor-set and --message"
            )
        if framing is not None:
            return BadRecordError("bad_header", f"the value is not a plain message; {framing}")
        return BadRecordError(
            "bad_protobuf",
            f"the value {excerpt(value)} cannot be read as {self._name}: {error}; "
            "check --format, --message and --descriptor-set",
        )


def _read_files(path: Path) -> dict[str, Any]:
    """Return the set's file descriptors by name, in the set's order."""
    from google.protobuf.descriptor_pb2 import FileDescriptorSet
    from google.protobuf.message import DecodeError

    try:
        with path.open("rb") as stream:
            content = stream.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise UnusableSchemaError(f"it cannot be read ({cause})") from None
    if len(content) > MAX_FILE_BYTES:
        raise UnusableSchemaError(f"it is over the limit of {MAX_FILE_BYTES // 2**20} MiB")
    try:
        files = list(FileDescriptorSet.FromString(content).file)
    except (DecodeError, UnicodeDecodeError):
        files = []
    if not files:
        is_source = path.suffix == ".proto"
        raise UnusableSchemaError(
            "it is source, which must be compiled" if is_source else "it is not a descriptor set"
        )
    return {file.name: file for file in files}


def _find_message(files: dict[str, Any], message: str | None) -> Any:
    """Return the descriptor of the message type that --message names, or of the only one."""
    from .protobuf_files import built_in_file, follow_public_import, load_pool

    def resolve_import(name: str) -> Any:
        file = files.get(name) or built_in_file(name)
        if file is None:
            raise UnusableSchemaError(f"it lacks the imported file {excerpt(name)}")
        return file

    # protoc writes a file after its imports, so this lists the user's own messages first.
    file_by_message = {
        name: file
        for file in reversed(files.values())
        for name in _message_names(file.package, file.message_type)
    }
    if not file_by_message:
        raise UnusableSchemaError("it defines no message")
    if message is None:
        file = list(files.values())[-1]
        pool = load_pool(file.name, file, resolve_import)
        main_file = follow_public_import(file, resolve_import)
        if len(main_file.message_type) != 1:
            problem = "--descriptor-set needs --message NAME, to say which message the values hold"
            raise SettingsError(f"{problem}; it has {_list_names(list(file_by_message))}")
        full_name = next(_message_names(main_file.package, main_file.message_type))
    else:
        full_name = _match_name(message, list(file_by_message))
        file = file_by_message[full_name]
        pool = load_pool(file.name, file, resolve_import)
    return pool.FindMessageTypeByName(full_name)


def _message_names(scope: str, messages: Any) -> Iterator[str]:
    """Yield the full name of each message, and then of those that are nested in it."""
    for message in messages:
        if not message.options.map_entry:
            name = f"{scope}.{message.name}" if scope else str(message.name)
            yield name
            yield from _message_names(name, message.nested_type)


def _match_name(wanted: str, names: list[str]) -> str:
    """Return the one full name that is `wanted` or ends with it, or raise SettingsError."""
    if wanted.removeprefix(".") in names:
        return wanted.removeprefix(".")
    matches = [name for name in names if name.endswith(f".{wanted}")]
    if len(matches) == 1:
        return matches[0]
    if matches:
        problem = f"--message {excerpt(wanted)} fits several messages"
        raise SettingsError(f"{problem}; give one of {_list_names(matches)}")
    problem = f"--message {excerpt(wanted)} is not in the descriptor set"
    raise SettingsError(f"{problem}; it has {_list_names(names)}")


def _list_names(names: list[str]) -> str:
    listed = ", ".join(repr(name[:200]) for name in names[:_MAX_LISTED_NAMES])
    unlisted = len(names) - _MAX_LISTED_NAMES
    return f"{listed} and {unlisted:,} more" if unlisted > 0 else listed
