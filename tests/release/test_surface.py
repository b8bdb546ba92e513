"""What a release offered with no broker is still there. Additions pass."""

import pytest

from . import facts, surface, surface_on_kafka
from .releases import RELEASES


@pytest.mark.parametrize("part", surface.PARTS)
@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_the_released_surface_still_holds(release, part, tmp_path):
    found = set(surface.PARTS[part](release, tmp_path))
    if broken := facts.breaks(release.surface(part), found):
        pytest.fail(broken, pytrace=False)


def test_every_recorded_part_is_still_observed():
    recorded = {path.stem for each in RELEASES for path in (each.folder / "surface").iterdir()}
    assert recorded
    assert recorded <= {*surface.PARTS, *surface_on_kafka.PARTS}


@pytest.mark.parametrize(
    ("changed", "complaint"),
    [
        (lambda keys, k=10, order=None: None, ""),
        (lambda keys=(), k=10: None, ""),
        (lambda keys, k=20: None, "no longer true: top defaults k to 10"),
        (lambda keys, *, k=10: None, "no longer true: top takes k at position 1"),
        (lambda keys, /, k=10: None, "no longer true: top takes keys by keyword"),
        (lambda keys, k=10, *, order: None, "newly true: top requires order"),
    ],
)
def test_only_an_incompatible_signature_is_reported(changed, complaint):
    recorded = set(facts.of_signature("top", lambda keys, k=10: None))
    assert facts.breaks(recorded, set(facts.of_signature("top", changed))) == complaint
