"""The command line. Its modules import pandas only inside functions, so that `--help` is quick."""

import click

from stepwedge import __version__
from stepwedge.cli.describe import describe
from stepwedge.cli.example import example
from stepwedge.cli.fit import fit
from stepwedge.cli.missing import pool
from stepwedge.cli.periods import periods
from stepwedge.cli.power import power
from stepwedge.cli.randomise import allocate, candidates
from stepwedge.cli.report import report
from stepwedge.cli.simulate import simulate


@click.group(
    commands=[fit, report, pool, describe, periods, power, simulate, candidates, allocate, example],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="stepwedge")
def main() -> None:
    """Plan, analyse and report stepped-wedge cluster randomised trials.

    \b
    Examples:
      stepwedge example blood_pressure > trial.csv
      stepwedge describe trial.csv
      stepwedge fit trial.csv "y ~ treatment + C(period)" --report trial.html
      stepwedge power --sequences 6,6,6,6 --n 100 --effect 0.25 --sd 2 --icc 0.05 --cac 0.7
    """
