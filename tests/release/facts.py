"""The public surface as facts, one a line, worded so that a compatible change only adds lines.

The exception is `THING requires NAME`. Such a line may go, and a known thing may not gain one.
"""

import inspect
import json

_REQUIRES = " requires "
_OPERATORS = ["__add__", "__iadd__", "__sub__", "__isub__", "__eq__", "__enter__", "__exit__"]
_JSON_TYPES = {
    bool: "true or false",
    int: "a number",
    float: "a number",
    str: "text",
    list: "an array",
    dict: "an object",
}


def breaks(recorded, found):
    """A line for each way in which the facts `found` are incompatible with those `recorded`."""
    lines = [f"no longer true: {fact}" for fact in recorded - found if _REQUIRES not in fact]
    for fact in found - recorded:
        thing, requires, _ = fact.partition(_REQUIRES)
        if requires and f"{thing} can be called" in recorded:
            lines.append(f"newly true: {fact}")
    return "\n".join(sorted(lines))


def of_signature(name, function):
    """How each parameter can be given, and its default."""
    yield f"{name} can be called"
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.VAR_POSITIONAL:
            yield f"{name} takes any further arguments by position"
            continue
        if parameter.kind is parameter.VAR_KEYWORD:
            yield f"{name} takes any further arguments by keyword"
            continue
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name} takes {parameter.name} at position {position}"
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"{name} takes {parameter.name} by keyword"
        if parameter.default is parameter.empty:
            yield f"{name}{_REQUIRES}{parameter.name}"
        else:
            yield f"{name} defaults {parameter.name} to {parameter.default!r}"


def of_members(name, instance):
    """An object's operators, and its members with no leading underscore, but for Python's own."""
    builtin = [kind for kind in type(instance).__mro__ if kind.__module__ == "builtins"]
    for operator in _OPERATORS:
        if inspect.isfunction(getattr(type(instance), operator, None)):
            yield f"{name} supports {operator}"
    for position, field in enumerate(getattr(instance, "_fields", ())):
        yield f"{name} unpacks {field} at position {position}"
    for member in dir(instance):
        if member.startswith("_") or any(hasattr(kind, member) for kind in builtin):
            continue
        value = getattr(instance, member)
        if not inspect.isroutine(value):
            yield f"{name}.{member} can be read"
            continue
        yield from of_signature(f"{name}.{member}", value)
        if getattr(value, "__self__", None) is not instance:
            yield f"{name}.{member} needs no instance"


def of_fields(name, document):
    """A JSON document's fields at every depth, with the types of those that are not null."""
    if document is not None:
        yield f"{name} is {_JSON_TYPES[type(document)]}"
    if isinstance(document, dict):
        for field, value in document.items():
            if value is None:
                yield f"{name}.{field} is null"
            yield from of_fields(f"{name}.{field}", value)
    if isinstance(document, list):
        for item in document:
            yield from of_fields(f"{name}[]", item)


def values_in(document, path=""):
    """Each value of a JSON document as text, by its dotted path."""
    if not isinstance(document, dict):
        return {path: json.dumps(document)}
    values = {}
    for field, value in document.items():
        values |= values_in(value, f"{path}.{field}" if path else field)
    return values
