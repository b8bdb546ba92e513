"""Loads the flights that ship with the demo. CREDIT.md gives their source and their columns."""

import csv
import gzip
from datetime import UTC, datetime, timedelta
from importlib.resources import files
from typing import NamedTuple

START_OF_YEAR = datetime(2013, 1, 1, tzinfo=UTC)


class Flight(NamedTuple):
    """One departure from New York in 2013."""

    minute: int  # the scheduled departure, in minutes since START_OF_YEAR
    tail_number: str  # identifies the aircraft
    delay: int  # in minutes; negative if the flight left early


def minute_of_year(time: datetime) -> int:
    """Return the whole minutes from `START_OF_YEAR` to `time`."""
    return (time - START_OF_YEAR) // timedelta(minutes=1)


def load_flights() -> list[Flight]:
    """Return all the flights, in order of scheduled departure."""
    compressed = files(__package__).joinpath("flights.csv.gz").read_bytes()
    _header, *lines = gzip.decompress(compressed).decode().splitlines()
    flights = []
    minute = 0
    for minutes_since_previous, tail_number, delay in csv.reader(lines):
        minute += int(minutes_since_previous)
        flights.append(Flight(minute, tail_number, int(delay)))
    return flights
