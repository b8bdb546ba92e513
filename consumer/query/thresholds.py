"""The `above` or `below` of a `top` request: how it is read, and which totals pass it."""

import re
from decimal import Decimal
from typing import NamedTuple, Self

from sketch_core.worker_api import MAX_NUMBER_LENGTH, Order, excerpt

from ..errors import QueryError

THRESHOLD_ORDERS: dict[str, Order] = {"above": "largest", "below": "smallest"}  # by the field

# An exponent has at most two digits, so that the amount is short when it is written out.
_AMOUNT = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?0*[0-9]{1,2})?")


class Threshold(NamedTuple):
    """An exact amount in the deltas' units. It may have more decimal places than the deltas."""

    field: str  # "above" or "below"
    amount: int | Decimal

    @classmethod
    def parse(cls, field: str, value: float | str) -> Self:
        """Read a number or its text, or raise QueryError. A float is its shortest decimal."""
        text = str(value).strip()
        if len(text) > MAX_NUMBER_LENGTH or not _AMOUNT.fullmatch(text):
            raise QueryError(
                "bad_request",
                f"{field} must be an amount in the deltas' units, like 1000 or -19.99, "
                f"not {excerpt(value)}",
            )
        amount = Decimal(text)
        return cls(field, int(amount) if amount == int(amount) else amount)

    @property
    def order(self) -> Order:
        """The order in which the totals that pass come first."""
        return THRESHOLD_ORDERS[self.field]

    def is_passed_by(self, total: int | Decimal) -> bool:
        """Tell whether a total in the deltas' units is strictly beyond the amount."""
        return total > self.amount if self.field == "above" else total < self.amount
