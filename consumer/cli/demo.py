"""`ksketch demo`."""

import sys

import click

from ..demo.tour import tour
from .run import on_stop_signal


@click.command()
@click.option("--stay", is_flag=True, help="Keep the broker and the worker up until Ctrl-C.")
def demo(stay: bool) -> None:
    """Run the whole job on an embedded broker, with the 2013 flights from New York."""
    on_stop_signal(sys.exit)  # unwinds the tour, which stops its worker and removes its files
    tour(stay=stay)
