"""What each release offered is still there."""

from pathlib import Path

import pytest

from tests.released.surface import surface


@pytest.mark.parametrize("release", ["496d904", "182c345"])
def test_the_released_surface_is_still_there(release):
    released, today = set((Path(__file__).parent / release / "surface.txt").read_text().splitlines()), set(surface())
    assert sorted(line for line in released - today if not line.startswith("required")) == []
    owners = {line.split(maxsplit=1)[1] for line in released if line.startswith(("name", "command"))}
    required = (line for line in today - released if line.startswith("required"))
    assert [line for line in required if line.split(maxsplit=1)[1].rsplit(maxsplit=1)[0] in owners] == []
