"""What a release's workers and plugin offered is still there. Additions pass."""

import pytest

from . import facts, surface_on_kafka
from .releases import RELEASES


@pytest.fixture(scope="module")
def found(kafka, tmp_path_factory):
    return surface_on_kafka.observe(kafka, tmp_path_factory.mktemp("surface"))


@pytest.mark.parametrize("part", surface_on_kafka.PARTS)
@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_the_released_surface_still_holds(release, part, found):
    if broken := facts.breaks(release.surface(part), found[part]):
        pytest.fail(broken, pytrace=False)
