from confluent_kafka import Message

from .runs import RunFields

def split(messages: list[Message], /) -> list[RunFields | Message]: ...
