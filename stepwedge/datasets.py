"""Example trials: simulated ones that come with the package, and public ones that are downloaded."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from stepwedge.errors import StepwedgeError, one_of

__all__ = ["fetch", "load", "names"]

_STORIES = {
    "blood_pressure": (
        "Simulated. 12 general practices, in 4 sequences over 5 periods, take up a pharmacist-led review. New patients "
        "are measured in each period, and y is systolic pressure in mmHg. True values: effect -5; trend -1 a period; "
        "0.3 a year of age; 2 more in men; variances 9 (cluster), 4 (cluster-period) and 144 (residual), so the ICC "
        "is 0.083 within a period and 0.057 between periods."
    ),
    "hand_hygiene": (
        "Simulated. 18 wards, in 6 sequences over 7 periods, start audit and feedback. Staff cleaned their hands at "
        "`events` of `n` observed opportunities. True values, in log odds: effect 0.2, 0.4 and 0.6 in the first three "
        "treated periods and 0.8 from the fourth; -0.4 at the start; trend 0.03 a period; standard deviations 0.35 "
        "(cluster) and 0.15 (cluster-period)."
    ),
    "falls": (
        "Simulated. 20 wards, in 5 sequences over 6 periods, adopt a prevention bundle, and count `falls` in "
        "`bed_days`. True values: rate ratio 0.7; 8 falls per 1,000 bed-days at the start; trend -0.02 a period and "
        "cluster standard deviation 0.3, in log rate; negative binomial counts with variance mean + mean^2 / 10."
    ),
    "depression": (
        "Simulated. 16 care homes, in 4 sequences over 5 periods, bring in collaborative care. A closed cohort of 15 "
        "residents each (`individual`) misses 12% of visits after the first, at random, and y is a symptom score. True "
        "values: effect -2; trend -0.3 a period; variances 0.81 (cluster), 0.25 (cluster-period), 6.25 (individual) "
        "and 6.25 (residual)."
    ),
    "two_programmes": (
        "Simulated. 16 schools, over 7 periods, start an exercise programme (`a`) or a sleep programme (`b`) and add "
        "the other two periods later. 20 new pupils are measured in each period, and y is a wellbeing score. True "
        "values: effects 4 (a) and 2 (b), with no interaction; trend 0.5 a period; variances 4 (cluster), "
        "1 (cluster-period) and 64 (residual)."
    ),
    "admissions": (
        "Simulated. 24 wards (`ward`) in 6 hospitals start early mobilisation on their `go_live` dates, in 4 sequences "
        "over 10 months. A row is a patient, with the date `admitted`, one of the hospital's 8 clinicians, `mobility` "
        "on admission, and a `recovery` score at follow-up. There is no period or treatment column. The score is "
        "missing for 10% under control and 35% under treatment, more often where mobility was low, so complete records "
        "overstate the effect unless adjusted for it. True values: effect 4; a seasonal rise and fall of 3; 0.7 a "
        "point of mobility; variances 16 (hospital), 9 (ward), 6 (clinician) and 100 (residual, before mobility)."
    ),
    "costs": (
        "Simulated. 16 surgical units, in 4 sequences over 5 periods, adopt an enhanced-recovery pathway. A row is a "
        "new patient, and `cost` is that of the stay, in pounds. True values: ratio of means 0.8; 6,000 at the start "
        "for a patient of 65; in log cost, trend 0.02 a period, 0.01 a year of age, and standard deviations 0.2 "
        "(cluster) and 0.15 (cluster-period); gamma outcomes with shape 2."
    ),
    "sepsis": (
        "Simulated. 20 emergency departments, in 4 sequences over 5 periods, start a sepsis protocol. A row is a "
        "patient, who `died` or was last seen alive `days` after admission, with follow-up to 90 days. True values: "
        "hazard ratio 0.7 within a department; a cumulative hazard of 0.45 (days / 90)^0.6 at the start, at age 68; in "
        "log hazard, trend -0.04 a period, 0.03 a year of age, and standard deviations 0.3 (cluster) and 0.1 "
        "(cluster-period)."
    ),
    "stroke": (
        "Simulated. 16 stroke units, in 4 sequences over 5 periods, adopt a care bundle. A row is a new patient, and "
        "`rankin` is their disability at 90 days, from 0 (no symptoms) to 6 (dead). True values: common odds ratio "
        "0.65 within a unit; 8, 15, 17, 20, 18, 8 and 14% in the categories at the start, at age 72 in a typical unit; "
        "in log odds, trend -0.05 a period, 0.04 a year of age, and standard deviations 0.4 (cluster) and 0.2 "
        "(cluster-period)."
    ),
}


def names() -> list[str]:
    """The names of the simulated trials that `load` takes.

    Examples
    --------
    >>> import stepwedge as sw
    >>> sw.datasets.names()[:3]
    ['blood_pressure', 'hand_hygiene', 'falls']
    """
    return list(_STORIES)


def load(name: str) -> pd.DataFrame:
    """Load a simulated trial that comes with the package.

    Parameters
    ----------
    name
        One of `names()`.

    Returns
    -------
    DataFrame
        The trial. Its story and true values are in `attrs["description"]`.

    Examples
    --------
    >>> import stepwedge as sw
    >>> list(sw.datasets.load("blood_pressure").columns)
    ['cluster', 'period', 'treatment', 'age', 'sex', 'y']
    """
    if isinstance(name, str) and name in _PUBLIC:
        raise StepwedgeError(f"{name!r} is a public trial, which is downloaded. Use datasets.fetch({name!r}).")
    package = Path(__file__).parent
    folder = package / "_datasets" if (package / "_datasets").is_dir() else package.parent / "datasets"
    frame = pd.read_csv(folder / f"{one_of('name', name, _STORIES)}.csv")
    frame.attrs["description"] = _STORIES[name]
    return frame


_ANC_OUTCOMES = {
    "anaemia": "Screening: Anemia",
    "proteinuria": "Screening: Proteinuria",
    "worms": "Treatment: Worms",
    "blood_pressure": "Screening: High Blood Pressure",
    "malaria": "Treatment: Malaria",
    "syphilis_screen": "Screening: Syphilis",
}


def _first_visit_totals(visits: pd.DataFrame) -> pd.DataFrame:
    first = visits[visits["Is First Visit"] == "Yes"]
    columns = {"clinic": first["Clinics"].astype(int), "step": first["Steps"].astype(int)}
    columns["kits"] = first["Is Intervention Step"]
    for outcome, source in _ANC_OUTCOMES.items():
        columns[outcome], columns[f"{outcome}_eligible"] = first[source] == "Yes", first[source].notna()
    return pd.DataFrame(columns).groupby(["clinic", "step", "kits"], as_index=False, observed=True).sum()


def _practice_quarters(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.rename(columns={"smoking_screened_num": "screened", "smoking_screened_denom": "patients"})
    treated = rows["phase"] > 0
    starts = rows[treated].groupby("cohort")["quarter"].min()
    return rows.assign(
        treated=treated.astype(int), early=(rows["cohort"] < 4).astype(int), start=rows["cohort"].map(starts)
    )


@dataclass(frozen=True)
class _Public:
    """A file at one commit of a GitHub repository, and how to make a tidy trial of it."""

    repository: str
    commit: str
    path: str
    sha256: str
    citation: str
    description: str
    tidy: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame.copy


_PUBLIC = {
    "anc_mozambique": _Public(
        "ebergel/ANCMozambique",
        "d27ac5423b50ff32b8c47b5f18db6ffc6c38ce23",
        "data/appData.rds",
        "c14523917354c11741a8f24d6192892665571bd6e26294fab68df9b0c37164aa",
        "Betrán et al. 2018, Lancet Global Health 6:e57, doi:10.1016/S2214-109X(17)30421-7. MIT licence.",
        "Supply kits (`kits`) in 10 antenatal clinics (`clinic`) over 11 steps (`step`). Each of six outcomes is a "
        "total of first visits, out of `<outcome>_eligible`.",
        _first_visit_totals,
    ),
    "haines_wards": _Public(
        "Avi-Kenny/Code__SW-CalTime",
        "7846736c0e75b7d5c62e0c3dcde172f0b1fbaaa3",
        "Results/Haines et al/pmed.1002412.s001.xlsx",
        "0326a781a9f818fe083a7a9ba37ee15adad6d0a4f4eba0499ee837a3c2b65209",
        "Haines et al. 2017, doi:10.1371/journal.pmed.1002412. CC BY 4.0.",
        "Two trials in turn (`study1`) in 12 wards (`ward`), of 7 blocks (`block`) each: `no_we_exposure`, then "
        "`new_we_exposure`. Outcomes are shares.",
    ),
    "heart_health_now": _Public(
        "XueqiWang/SW-CRT_tutorial",
        "480affb412e8f2edc31e4d0c531e2f4297e414d8",
        "HHN/HHN_smoking_screened_c.xlsx",
        "b7244c6463083f0bb4c92f8c860bd389782c1e9d986d04b71dca4be6f78f53b0",
        "Heart Health Now, from Turner et al.'s tutorial on marginal models for stepped-wedge trials, "
        "https://github.com/XueqiWang/SW-CRT_tutorial. No licence stated.",
        "217 practices (`site_id`) over 11 quarters (`quarter`), incomplete. `screened` of `patients` were screened "
        "for smoking; `treated` is the condition, `start` the first treated quarter and `early` the stratum.",
        _practice_quarters,
    ),
}


def fetch(name: str, *, cache: str | Path | None = None) -> pd.DataFrame:
    """Download a public trial as its authors saved it, check its hash, and tidy it.

    Parameters
    ----------
    name
        `"anc_mozambique"`, `"haines_wards"` or `"heart_health_now"`.
    cache
        The folder that keeps downloads, so that each happens once. By default, the user's cache folder.

    Returns
    -------
    DataFrame
        The trial, with `attrs["citation"]` and `attrs["description"]`.

    Examples
    --------
    >>> import stepwedge as sw
    >>> wards = sw.datasets.fetch("haines_wards")  # doctest: +SKIP
    >>> wards.attrs["citation"]  # doctest: +SKIP
    'Haines et al. 2017, doi:10.1371/journal.pmed.1002412. CC BY 4.0.'
    """
    from urllib.parse import quote

    import pooch

    from stepwedge.files import read

    if isinstance(name, str) and name in _STORIES:
        raise StepwedgeError(f"{name!r} comes with the package. Use datasets.load({name!r}).")
    source = _PUBLIC[one_of("name", name, _PUBLIC)]
    address = f"https://raw.githubusercontent.com/{source.repository}/{source.commit}/{quote(source.path)}"
    target = Path(cache or pooch.os_cache("stepwedge")).expanduser() / (name + Path(source.path).suffix)
    try:
        path = pooch.retrieve(address, f"sha256:{source.sha256}", fname=target.name, path=target.parent)
    except (OSError, ValueError) as error:
        raise StepwedgeError(
            f"{name!r} could not be downloaded: {error} Try again, or save {address} as {target}."
        ) from None
    frame = source.tidy(read(path))
    frame.attrs.update(citation=source.citation, description=source.description)
    return frame
