"""The user's Kafka properties, from which the batch fetcher takes those that it can follow exactly.

This is how its allow-list works: a property that nothing has taken is a reason to fall back.
"""

from collections.abc import Mapping

from .interface import CannotServeError

_FLAGS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}


def refusal(name: str) -> CannotServeError:
    """Return the error for a property that does not map. It never shows the value."""
    return CannotServeError("property", f"only librdkafka can follow the property {name} as set")


class UnmappedProperties:
    """The properties that are still to be mapped, under librdkafka's canonical names."""

    def __init__(self, properties: Mapping[str, object]) -> None:
        self._left = {name: value for name, value in properties.items() if value is not None}

    def take(self, name: str) -> object:
        """Remove a property and return its value, or None if it is not set."""
        return self._left.pop(name, None)

    def take_text(self, name: str) -> str | None:
        """Take a property as text."""
        value = self.take(name)
        return None if value is None else str(value)

    def take_number(self, name: str, default: int) -> int:
        """Take a property that is a whole number in decimal."""
        text = self.take_text(name)
        if text is None:
            return default
        if not (text.isascii() and text.isdigit()):
            raise refusal(name)
        return int(text)

    def take_choice(self, name: str, default: str, *others: str) -> str:
        """Take a property that must have one of these values, and return it in lower case."""
        choice = (self.take_text(name) or default).lower()
        if choice != default and choice not in others:
            raise refusal(name)
        return choice

    def take_flag(self, name: str, *, default: bool) -> bool:
        """Take a property that is true or false."""
        return _FLAGS[self.take_choice(name, str(default).lower(), *_FLAGS)]

    def ignore(self, *prefixes: str) -> None:
        """Drop the properties that start with one of these, since they have no effect here."""
        self._left = {
            name: value for name, value in self._left.items() if not name.startswith(prefixes)
        }

    def refuse_the_rest(self) -> None:
        """Raise CannotServeError if any property is left."""
        if self._left:
            raise refusal(min(self._left))
