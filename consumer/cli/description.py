"""What settings come to, as a document that holds no secret."""

from pathlib import Path

from sketch_core.range_sketch import domain_keys

from ..control.wire import Document
from ..settings.memory import estimate_memory
from ..settings.model import Settings, SketchSettings
from ..settings.secrecy import redact_properties
from ..settings.times import format_duration_ms, format_time
from ..text import printable


def describe_deployment(settings: Settings) -> Document:
    names, folder, backup = settings.names, settings.checkpoint_dir, settings.restore_from
    host, port = settings.listen
    return {
        "name": names.name,
        "topics": settings.topics,
        "groups": [names.name, names.control],
        "control_topic": names.control,
        "replies_topic": names.replies,
        "state_topic": names.state if folder is None else None,
        "dead_letter_topic": settings.dead_letter_topic_in_use,
        "checkpoint_dir": folder and _path(folder / names.name),
        "checkpoint_interval_seconds": settings.checkpoint_interval,
        "restore_from": backup and _path(backup),
        "accept_gaps": settings.accept_gaps,
        "reset_windows": settings.reset_windows,
        "max_memory": settings.max_memory,
        "listen": f"[{host}]:{port}" if ":" in host else f"{host}:{port}",
        "sketches": {name: _describe_sketch(each) for name, each in settings.sketches.items()},
        "kafka": redact_properties(settings.properties),
        "schema_registry": redact_properties(settings.schema_registry),
    }


def describe_shape(sketch: SketchSettings) -> Document:
    points, size = sketch.new_sketch_pair().points, estimate_memory(sketch)
    return {
        "epsilon": sketch.epsilon,
        "confidence": sketch.confidence,
        "width": points.width,
        "depth": points.depth,
        "point_bytes": size.points,
        "range_bytes": size.ranges,
        "key_bytes": size.keys,
        **({"bucket_bytes": size.bucket, "keep": size.buckets} if size.buckets else {}),
        "bytes_a_shard": size.shard,
    }


def _describe_sketch(sketch: SketchSettings) -> Document:
    ranges, watched = sketch.new_sketch_pair().ranges, sketch.watched
    has_fields = sketch.has_fields
    return {
        "topics": list(sketch.topics),
        "from": format_time(sketch.start) if isinstance(sketch.start, int) else sketch.start,
        "format": sketch.format,
        "key_format": sketch.key_format,
        "key_field": sketch.key_field if has_fields else None,
        "delta_field": sketch.delta_field if has_fields and not sketch.count else None,
        "minus_field": sketch.minus_field,
        "count": sketch.count,
        "where": list(map(printable, sketch.where)),
        "on_bad_record": sketch.on_bad_record,
        "key_type": sketch.key_type,
        "scale": sketch.scale,
        "seed": sketch.seed,
        "range": ":".join(map(str, domain_keys(ranges))) if ranges else None,
        "range_epsilon": sketch.range_epsilon if ranges else None,
        "candidates": sketch.candidates,
        "audit_size": sketch.audit_size,
        "window": sketch.window and format_duration_ms(sketch.window),
        "window_epsilon": sketch.window and (sketch.window_epsilon or sketch.epsilon),
        "time_field": sketch.time_field,
        **describe_shape(sketch),
        "watch_keys": list(watched.keys),
        "watch_ranges": list(watched.ranges),
    }


def _path(path: Path) -> str:
    return printable(str(path.absolute()))  # a name need not be UTF-8, and JSON must
