"""`stepwedge simulate`."""

from typing import Any

import click

import stepwedge as sw
from stepwedge.cli import output, source
from stepwedge.cli.power import assumption_options, design_of, design_options


def _by_condition(text: str) -> float | str | dict[str, float]:
    return source.named_numbers(text) if "=" in text else source.number_or_word(text)


def _hospitals(text: str) -> float | str | list[str]:
    return source.items(text) if "," in text else source.number_or_word(text)


_options = source.together(
    click.option(
        "--exposure", metavar="TIME[,TIME]", type=source.exposure_window, help="The time or window of --effect."
    ),
    click.option("--hospitals", metavar="COUNT", type=_hospitals, help="How many; or each cluster's, as A,A,B,B."),
    click.option(
        "--clinicians", metavar="COUNT", type=int, help="How many, each working across a hospital's clusters."
    ),
    click.option(
        "--length",
        metavar="NAME",
        type=source.number_or_word,
        help="For dates: week, month, quarter, or a period's days.",
    ),
    click.option("--origin", metavar="DATE", help="The first day. The default is 2024-01-01."),
    click.option(
        "--missing",
        metavar="NUMBER",
        type=_by_condition,
        help="The share of outcomes lost; or control=0.1,treatment=0.2.",
    ),
    click.option(
        "--auxiliary", metavar="NUMBER", type=float, help="An auxiliary variable's correlation with the residual."
    ),
    click.option(
        "--missing-odds",
        metavar="NUMBER",
        type=_by_condition,
        help="The odds ratio of a loss for each unit of that variable; or by condition.",
    ),
    click.option("--seed", metavar="NUMBER", type=int, help="One seed gives one trial."),
)


@click.command(cls=output.Command)
@source.together(design_options, assumption_options, _options)
def simulate(sequences: list[list[int]], design: str, **options: Any) -> None:
    """Draw one trial from a plan's assumptions, and write it as CSV.

    --formula runs Python, so it must be one that you trust.

    \b
    Examples:
      stepwedge simulate --sequences 3,3,3 --n 20 --effect 0.3 --sd 1 --icc 0.05 --seed 1 > trial.csv
      stepwedge simulate --sequences 4,4,4 --n 20 --effect 0.3 --hospitals 4 --length month \\
          --variances hospital=0.1,cluster=0.05,residual=1 --missing 0.1 > wards.csv
    """
    trial = sw.simulate(design_of(design, sequences, options), **source.taken(options, *options))
    dates = {name: trial[name].dt.strftime("%Y-%m-%d") for name in trial if trial[name].dtype.kind == "M"}
    output.write_csv(trial.assign(**dates))
