"""Fits a stored shard's ring to the settings, where that loses no time bucket."""

import math

from sketch_core.parameters import width_for
from sketch_core.shard import Shard
from sketch_core.windows import TumblingWindows, WindowSpec

from ..errors import StateError
from ..settings.times import format_duration_ms


def migrate_windows(shard: Shard, window: WindowSpec | None) -> None:
    windows = shard.windows
    if (windows.spec if windows else None) == window:
        return
    if windows is not None and windows.buckets:
        if not (window and has_same_buckets(windows, window) and window.keep > windows.spec.keep):
            raise _refusal(shard, windows, window)
        windows.set_keep(window.keep)
    elif window is None:
        shard.windows = None
    elif windows is None or windows.dropped:
        shard.windows = TumblingWindows(window, shard.counted_until)
    else:
        windows.spec = window
    shard.needs_resave = True


def has_same_buckets(windows: TumblingWindows, window: WindowSpec | None) -> bool:
    return window is not None and windows.spec.describe() == window.describe()


def _refusal(shard: Shard, windows: TumblingWindows, window: WindowSpec | None) -> StateError:
    lost = "the older time buckets" if has_same_buckets(windows, window) else "the time buckets"
    return StateError(
        f"{shard.id} was counted with {_flags(windows.spec)}, and the settings now give "
        f"{_flags(window) if window else 'no window'}; put the setting back or, "
        f"to keep the all-time totals and discard {lost}, add --reset-windows"
    )


def _flags(window: WindowSpec) -> str:
    roundings = (float(f"{math.e / (window.width - 0.5):.{digits}g}") for digits in range(1, 18))
    epsilon = next(each for each in roundings if width_for(each) == window.width)
    field = f" --time-field {window.time_field}" * (window.time_field is not None)
    length = format_duration_ms(window.length_ms)
    return f"--window {length} --keep {window.keep} --window-epsilon {epsilon}{field}"
