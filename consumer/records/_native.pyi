from confluent_kafka import Message

from sketch_core.integers import Int64s

from .runs import RunFields

def split(messages: list[Message], /) -> list[RunFields | Message]: ...
def timestamps(messages: list[Message], out: Int64s, /) -> None: ...
