"""Asks a request of a worker or of a file, and compares the reply with a recorded one."""

import json

import ksketch
from tests.support.commands import in_process

# A reply may gain fields, but these say that something is wrong.
_WARNINGS = {"gaps", "missing", "truncated", "error"}
_ARGUMENTS = ["keys", "ranges", "k", "q", "with"]


def ask_worker(client, request):
    try:
        reply = client.request(**request)
    except ksketch.QueryError as error:
        reply = {"ok": False, "error": {"code": error.code}}
    return _lasting(json.loads(json.dumps(reply, default=float)))


def ask_file(path, request, *, ok=True):
    done = in_process("query", "--snapshot", path, "-J", *words_of(request), status=0 if ok else 1)
    return _lasting(json.loads(done.stdout))


def words_of(request):
    """The request, as `ksketch query` takes it."""
    words = []
    for field, value in request.items():
        if field not in {"op", *_ARGUMENTS}:
            words += [f"--{field}", value]
    words.append(request["op"])
    for field in _ARGUMENTS:
        words += _flattened(request.get(field, []))
    return [str(word) for word in words]


def differences(recorded, found, place=""):
    """A line for each recorded value that `found` lacks or contradicts."""
    if isinstance(recorded, dict) and isinstance(found, dict):
        for field in sorted(recorded.keys() - found.keys()):
            yield f"{place}.{field} is gone"
        for field in sorted(_WARNINGS & found.keys() - recorded.keys()):
            yield f"{place}.{field} has appeared: {found[field]!r}"
        for field in sorted(recorded.keys() & found.keys()):
            yield from differences(recorded[field], found[field], f"{place}.{field}")
    elif isinstance(recorded, list) and isinstance(found, list) and len(recorded) == len(found):
        for index, item in enumerate(recorded):
            yield from differences(item, found[index], f"{place}[{index}]")
    elif recorded != found or isinstance(recorded, bool) != isinstance(found, bool):
        yield f"{place} was {recorded!r}, and is {found!r}"


def wrong_answers(recorded, replies):
    """The differences between recorded answers and the replies to their requests, as text."""
    lines = []
    for answer, reply in zip(recorded, replies, strict=True):
        question = " ".join(words_of(answer["request"]))
        lines += differences(answer["reply"], reply, f"{question[:120]}: reply")
    return "\n".join(lines)


def _lasting(reply):
    """The reply without what differs from one asking to the next, or is only for people."""
    reply.pop("id", None)
    reply.pop("age_seconds", None)
    reply.get("error", {}).pop("message", None)
    return reply


def _flattened(value):
    if not isinstance(value, list):
        return [value]
    return [word for item in value for word in _flattened(item)]
