"""A deployment's settings. An instance that exists has been checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import get_args

from sketch_core import ParameterError, RangeSketch, Sketch
from sketch_core.worker_api import (
    CELL_BYTES,
    DEFAULT_CONFIDENCE,
    DEFAULT_EPSILON,
    DEFAULT_RANGE_EPSILON,
    MAX_CELLS,
    MAX_KEEP,
    KeyType,
    SketchPair,
    WindowSpec,
    check_int,
    choose_width,
)

from ..errors import SettingsError
from ..text import unknown_choice
from .record_format import RecordFormatSettings
from .values import MAX_TOPIC_LENGTH, StartFrom, check_name
from .watched import Watched, read_watched

DEFAULT_SKETCH = "default"
DEFAULT_CANDIDATES = 1024
DEFAULT_AUDIT_SIZE = 4096
DEFAULT_KEEP = 60
BAD_RECORD_POLICIES = ("skip", "dead-letter", "fail")
KEY_TYPES: tuple[KeyType, ...] = get_args(KeyType)


@dataclass(frozen=True)
class DeploymentNames:
    """What a deployment is called in Kafka. `name` is also its group id."""

    name: str

    def __post_init__(self) -> None:
        check_name("name", self.name, MAX_TOPIC_LENGTH - len(".control"))

    @classmethod
    def choose(cls, name: str | None, topics: Sequence[str]) -> "DeploymentNames":
        if name is not None:
            return cls(name)
        if not topics:
            raise SettingsError("name the deployment, or the first topic that it reads")
        check_name("topic", topics[0])
        return cls(f"ksketch.{topics[0]}")

    @property
    def control(self) -> str:
        return f"{self.name}.control"

    @property
    def replies(self) -> str:
        return f"{self.name}.replies"

    @property
    def state(self) -> str:
        return f"{self.name}.state"


@dataclass(frozen=True, kw_only=True)
class SketchSettings(RecordFormatSettings):
    topics: tuple[str, ...]
    start: StartFrom = "beginning"  # where there is no snapshot
    on_bad_record: str = "skip"
    key_type: KeyType = "text"
    scale: int = 0
    epsilon: float = DEFAULT_EPSILON
    confidence: float = DEFAULT_CONFIDENCE
    seed: int = 0
    range: tuple[int, int] | None = None
    range_epsilon: float = DEFAULT_RANGE_EPSILON
    candidates: int = DEFAULT_CANDIDATES
    audit_size: int = DEFAULT_AUDIT_SIZE
    window: int | None = None  # a time bucket's length, in milliseconds
    keep: int = DEFAULT_KEEP
    window_epsilon: float | None = None  # None leaves buckets as large as the all-time tables
    watch_keys: tuple[str | int, ...] = ()
    watch_ranges: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.topics:
            raise SettingsError("no topic to read; give -t TOPIC, or topics = [...] in the file")
        for topic in self.topics:
            check_name("topic", topic)
            if self.topics.count(topic) > 1:
                raise SettingsError(f"topic {topic!r} is listed twice; list it once")
        super().__post_init__()
        if self.on_bad_record not in BAD_RECORD_POLICIES:
            raise SettingsError(
                unknown_choice("--on-bad-record", self.on_bad_record, BAD_RECORD_POLICIES)
            )
        if self.key_type not in KEY_TYPES:
            raise SettingsError(unknown_choice("key type", self.key_type, KEY_TYPES))
        if self.range is not None and self.key_type == "text":
            raise SettingsError("a range needs integer keys; add --key-type int, or ipv4")
        read_watched(self.watch_keys, self.watch_ranges, self.new_sketch_pair())
        self.window_spec()

    @property
    def watched(self) -> Watched:
        return read_watched(self.watch_keys, self.watch_ranges, self.new_sketch_pair())

    def window_spec(self) -> WindowSpec | None:
        if self.window is None:
            return None
        all_time, own = self.new_sketch_pair(), self.window_epsilon
        try:
            width = choose_width(own, None, self.epsilon)
            range_width = all_time.ranges.width if all_time.ranges else None
            if range_width and own:
                range_width = min(range_width, width)
            keep = check_int("keep", self.keep, 1, MAX_KEEP)
            window = WindowSpec(self.window, keep, self.time_field, width, range_width)
            size = keep * window.bucket_bytes(all_time)
        except ParameterError as error:
            raise SettingsError(f"for the windows, {error}") from None
        if size > MAX_CELLS * CELL_BYTES:
            raise SettingsError(
                f"one shard's {keep} time buckets would take {size / 2**30:,.1f} GiB and the limit "
                f"is {MAX_CELLS * CELL_BYTES >> 30} GiB; lower --keep or raise --window-epsilon"
            )
        return window

    def new_sketch_pair(self) -> SketchPair:
        part = ""
        try:
            points = Sketch(
                self.epsilon,
                self.confidence,
                key_type=self.key_type,
                seed=self.seed,
                scale=self.scale,
                candidates=self.candidates,
                audit_size=self.audit_size,
            )
            if self.range is None and self.key_type != "ipv4":
                return SketchPair(points)
            part = "for the range, "
            low, high = self.range or (None, None)
            ranges = RangeSketch(
                low,
                high,
                self.range_epsilon,
                self.confidence,
                key_type=self.key_type,
                seed=self.seed,
                scale=self.scale,
            )
        except ParameterError as error:
            raise SettingsError(f"{part}{error}") from None
        return SketchPair(points, ranges)


@dataclass(frozen=True, kw_only=True)
class Settings:
    names: DeploymentNames
    sketches: Mapping[str, SketchSettings]
    # For every Kafka client. They may hold secrets, so they stay out of the repr.
    properties: Mapping[str, str] = field(repr=False)
    schema_registry: Mapping[str, str] = field(default_factory=dict, repr=False)
    checkpoint_dir: Path | None = None  # None is the state topic
    restore_from: Path | None = None
    accept_gaps: bool = False
    reset_windows: bool = False
    max_memory: int | None = None
    checkpoint_interval: float = 10.0
    listen: tuple[str, int] = ("127.0.0.1", 9753)
    dead_letter_topic: str | None = None  # None is NAME.dead-letters

    def __post_init__(self) -> None:
        for name in self.sketches:
            check_name("sketch name", name)
        own = {self.names.control, self.names.replies, self.names.state}
        for topic in own.intersection(self.topics):
            raise SettingsError(f"topic {topic!r} is this deployment's own; choose another --name")
        if (letters := self.dead_letter_topic_in_use) is not None:
            check_name("the dead-letter topic", letters)
            if letters in {*own, *self.topics}:
                raise SettingsError(
                    f"this deployment reads topic {letters!r}; choose another --dead-letter-topic"
                )

    @property
    def dead_letter_topic_in_use(self) -> str | None:
        """Their topic, if any sketch writes them."""
        if all(sketch.on_bad_record != "dead-letter" for sketch in self.sketches.values()):
            return None
        chosen = self.dead_letter_topic
        return f"{self.names.name}.dead-letters" if chosen is None else chosen

    @property
    def topics(self) -> list[str]:
        every = (topic for sketch in self.sketches.values() for topic in sketch.topics)
        return list(dict.fromkeys(every))
