import warnings

import pytest

import stepwedge as sw


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file. A warning that the test does not expect is an error."""

    def read(content, **options):
        path = tmp_path / "trial"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sw.read(path, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield read
