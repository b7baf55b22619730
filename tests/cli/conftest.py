import shlex

import pytest
from click.testing import CliRunner

import stepwedge as sw
from stepwedge.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command line in a folder that holds the example trials."""
    monkeypatch.chdir(tmp_path)
    for name in sw.datasets.names():
        sw.datasets.load(name).to_csv(f"{name}.csv", index=False)

    def invoke(line, status=0, **arguments):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False, **arguments)
        assert result.exit_code == status, result.stderr
        return result

    return invoke
