"""Programs written for a release still run, and what it stored still opens. `check.py` has the details."""

import pytest

from tests.released.check import HERE, breaks


@pytest.mark.parametrize("record", sorted(HERE.glob("*/release.json")), ids=lambda path: path.parent.name)
def test_nothing_that_was_released_has_broken(record):
    found = list(breaks(record.parent))
    assert found
    assert [each for each in found if each] == []
