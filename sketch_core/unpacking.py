"""Reads msgpack that came from outside."""

from typing import Any

import msgpack


def unpack_msgpack(data: bytes, *, any_keys: bool = False) -> Any:
    """Raise ValueError, or RecursionError for deep nesting, unless `data` is one whole object."""
    try:
        # `unpackb` allocates each array at its declared length. A pass that builds nothing
        # first shows that the entries are really there.
        walker = msgpack.Unpacker(max_buffer_size=len(data) + 1)
        walker.feed(data)
        walker.skip()
        return msgpack.unpackb(data, strict_map_key=not any_keys)
    except msgpack.StackError:
        raise RecursionError from None
    except (msgpack.OutOfData, msgpack.FormatError, TypeError):  # the last, for a key like []
        raise ValueError("it is cut short or malformed") from None
