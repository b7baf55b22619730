"""`stepwedge periods`."""

from typing import Any

import click

import stepwedge as sw
from stepwedge.cli import output, source
from stepwedge.errors import StepwedgeError


@click.command(cls=output.Command)
@click.argument("file")
@click.option("--date", metavar="COLUMN", default="date", help="Each row's date. The default is 'date'.")
@click.option(
    "--start",
    "--start-date",
    "start_date",
    metavar="COLUMN",
    multiple=True,
    help="The date on which the cluster left control. Repeat for several interventions.",
)
@click.option("--treatment", metavar="NAME", multiple=True, help="The column to make, once for each --start.")
@click.option(
    "--transition",
    "--transition-days",
    "transition_days",
    metavar="DAYS",
    type=float,
    help="The days from the start that a fit leaves out.",
)
@click.option(
    "--cluster",
    metavar="COLUMN",
    multiple=True,
    help="The cluster. The default is 'cluster'. Repeat for a ward within a hospital.",
)
@source.calendar_options
@source.file_options
def periods(file: str, **options: Any) -> None:
    """Write FILE as CSV, with the period and the treatment of each row's date.

    FILE is text (also zipped), Excel, OpenDocument, Stata, SPSS, SAS, R or Parquet, or - for standard input.

    \b
    Examples:
      stepwedge periods visits.csv --date seen --length month --start go_live > trial.csv
      stepwedge periods stays.xlsx --date admitted --until left --event fell \\
          --cluster ward --length 28 --origin 2022-01-03 --start go_live --transition 14 > pieces.csv
    """
    treatments, cluster = options.pop("treatment"), options.pop("cluster")
    if treatments and not options["start_date"]:
        raise StepwedgeError("--treatment names the column that --start makes. Give that too.")
    arguments = source.period_arguments(options, treatments, cluster)
    table = sw.periods(source.read_data(file, options), **arguments)
    for name in table.select_dtypes(["datetime", "datetimetz"]):
        table[name] = table[name].astype(str).where(table[name].notna())  # with no midnights
    for name in table.select_dtypes("float"):
        if (table[name].abs().fillna(0) < 1e15).all() and (table[name].fillna(0) % 1 == 0).all():
            table[name] = table[name].astype("Int64")
    output.write_csv(table)
