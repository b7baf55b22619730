"""`stepwedge describe`."""

from typing import Any

import click

import stepwedge as sw
from stepwedge.cli import output, source

_TABLES = ("tidy", "sequences", "periods")


@click.command(cls=output.Command)
@click.argument("file")
@click.option("--outcome", metavar="COLUMN", help="A column, or 'cbind(events, n - events)'. The default is 'y'.")
@source.trial_options
@output.format_option
@click.option("--show", type=click.Choice(_TABLES), help="The table to print as text or CSV. CSV's default is tidy.")
@source.file_options
def describe(file: str, outcome: str | None, form: str, show: str | None, **options: Any) -> None:
    """Show the sequences, sizes and outcomes in FILE, and what is odd.

    FILE is text (also zipped), Excel, OpenDocument, Stata, SPSS, SAS, R or Parquet, or - for standard input.

    \b
    Examples:
      stepwedge describe trial.csv
      stepwedge describe wards.xlsx --cluster ward --period month --treatment arm --outcome fell
    """
    arguments = source.trial_arguments(options)
    description = sw.describe(source.read_data(file, options), outcome, **arguments)
    if form == "json":
        tables = {name: output.rows(getattr(description, name)()) for name in _TABLES}
        output.write_json(tables | {"notes": list(map(output.as_options, description.notes()))})
    elif form == "text" and not show:
        from stepwedge.present.description import describe_in_text

        click.echo(describe_in_text(description._tally, output.as_options))
    else:
        output.write_table(getattr(description, show or "tidy")(), form)
        for note in description.notes():
            output.tell("Note", note)
