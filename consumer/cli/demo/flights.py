"""The shipped flights (see CREDIT.md)."""

import csv
import gzip
from datetime import UTC, datetime, timedelta
from importlib.resources import files
from typing import NamedTuple

NEW_YEAR = datetime(2013, 1, 1, tzinfo=UTC)


class Flight(NamedTuple):
    minute: int  # of the scheduled departure, from NEW_YEAR
    tail: str
    delay: int


def minute_of(moment: datetime) -> int:
    return (moment - NEW_YEAR) // timedelta(minutes=1)


def load_flights() -> list[Flight]:
    text = gzip.decompress(files(__package__).joinpath("flights.csv.gz").read_bytes()).decode()
    flights, minute = [], 0
    for wait, tail, delay in csv.reader(text.splitlines()[1:]):
        minute += int(wait)
        flights.append(Flight(minute, tail, int(delay)))
    return flights
