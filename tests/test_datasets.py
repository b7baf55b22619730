import runpy
import shutil
from pathlib import Path

import pandas as pd
import pooch
import pytest

import stepwedge as sw

ROOT = Path(__file__).parents[1]
TRIALS = ROOT.parent / "shared" / "trials"
ORIGINALS = {
    "anc_mozambique": "anc_appData.rds",
    "haines_wards": "pmed.1002412.s001.xlsx",
    "heart_health_now": "HHN_smoking_screened_c.xlsx",
}
SCRIPT = runpy.run_path(str(ROOT / "datasets" / "simulate.py"))


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def download(self, url, *args, **kwargs):
        raise OSError("No network.")

    monkeypatch.setattr(pooch.HTTPDownloader, "__call__", download)


@pytest.mark.parametrize("name", SCRIPT["TRIALS"])
def test_each_simulated_trial_is_what_the_script_makes(name):
    assert (ROOT / "datasets" / f"{name}.csv").read_text() == SCRIPT["as_csv"](name)
    assert name in sw.datasets.names()
    assert "True values" in sw.datasets.load(name).attrs["description"]


@pytest.mark.parametrize(
    ("function", "name", "message"),
    [
        ("load", "fall", "Did you mean 'falls'"),
        ("load", "haines_wards", "fetch"),
        ("fetch", "falls", "load"),
        ("fetch", ["falls"], "haines_wards"),
    ],
)
def test_a_wrong_name(function, name, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        getattr(sw.datasets, function)(name)


@pytest.mark.skipif(not TRIALS.is_dir(), reason="the public trials are not at hand")
@pytest.mark.parametrize(("name", "original"), ORIGINALS.items())
def test_a_public_trial_comes_tidy_from_the_cache(name, original, tmp_path):
    shutil.copyfile(TRIALS / "original" / original, tmp_path / (name + Path(original).suffix))
    frame = sw.datasets.fetch(name, cache=tmp_path)
    pd.testing.assert_frame_equal(frame, pd.read_csv(TRIALS / f"{name}.csv"))
    assert "et al." in frame.attrs["citation"]


def test_a_changed_file_is_not_used_and_a_failed_download_says_what_to_do(tmp_path):
    (tmp_path / "haines_wards.xlsx").write_text("ward,y\n1,2\n")
    with pytest.raises(sw.StepwedgeError, match=r"No network.*Haines%20et%20al.*haines_wards\.xlsx"):
        sw.datasets.fetch("haines_wards", cache=tmp_path)
