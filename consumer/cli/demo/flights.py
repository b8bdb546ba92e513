"""Loads the flights that ship with the demo. CREDIT.md gives their source and their columns."""

import csv
import gzip
from collections.abc import Iterator, Mapping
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
    flights = []
    minute = 0
    for minutes_since_previous, tail_number, delay in _read_rows("flights.csv.gz"):
        minute += int(minutes_since_previous)
        flights.append(Flight(minute, tail_number, int(delay)))
    return flights


def load_airlines() -> dict[str, str]:
    """Return the name of each aircraft's airline, by tail number."""
    return dict(_read_rows("aircraft.csv.gz"))


def flight_as_json(flight: Flight, airlines: Mapping[str, str]) -> str:
    """Return a flight as a record's value. No name in the data needs escaping."""
    airline = airlines[flight.tail_number]
    return f'{{"airline":"{airline}","aircraft":"{flight.tail_number}","delay":{flight.delay}}}'


def _read_rows(file_name: str) -> Iterator[list[str]]:
    """Return the rows under the header of one of the demo's files."""
    compressed = files(__package__).joinpath(file_name).read_bytes()
    _header, *lines = gzip.decompress(compressed).decode().splitlines()
    return csv.reader(lines)
