"""`stepwedge describe`."""

from typing import TYPE_CHECKING, Any

import click

import stepwedge as sw
from stepwedge.cli import output, source
from stepwedge.errors import StepwedgeError

if TYPE_CHECKING:
    import pandas as pd

    from stepwedge.results.describe import Description

_TABLES = ("tidy", "sequences", "periods")


@click.command(cls=output.Command)
@click.argument("file")
@click.option("--outcome", metavar="COLUMN", help="A column, or 'cbind(events, n - events)'. The default is 'y'.")
@source.trial_options
@output.format_option
@click.option(
    "--show",
    type=click.Choice([*_TABLES, "flow", "baseline"]),
    help="The table to print as text or CSV, or to add to the JSON. CSV's default is tidy.",
)
@click.option(
    "--baseline", metavar="COLUMN,...", multiple=True, help="Print Table 1 of these columns. May be repeated."
)
@click.option("--by", type=click.Choice(["condition", "sequence"]), help="Table 1's groups. The default is condition.")
@source.file_options
def describe(
    file: str,
    outcome: str | None,
    form: str,
    show: str | None,
    baseline: tuple[str, ...],
    by: str | None,
    **options: Any,
) -> None:
    """Show the sequences, sizes and outcomes in FILE, and what is odd.

    FILE is text (also zipped), Excel, OpenDocument, Stata, SPSS, SAS, R or Parquet, or - for standard input.

    \b
    Examples:
      stepwedge describe trial.csv
      stepwedge describe wards.xlsx --cluster ward --period month --treatment arm --outcome fell
      stepwedge describe trial.csv --baseline age,sex --by sequence
    """
    if not baseline and (by or show == "baseline"):
        raise StepwedgeError(f"{'--by' if by else '--show baseline'} is for Table 1. Name its columns with --baseline.")
    if baseline and show not in (None, "baseline") and form != "json":
        raise StepwedgeError(f"--baseline and --show {show} are two tables. Ask for one, or use --format json.")
    arguments = source.trial_arguments(options)
    data = source.read_data(file, options)
    description = sw.describe(data, outcome, **arguments)
    columns = source.named_columns(baseline, data)
    show, by = show or ("baseline" if baseline else None), by or "condition"

    def table(name: str) -> "pd.DataFrame":
        return description.baseline(columns, by) if name == "baseline" else getattr(description, name)()

    if form == "json":
        names = dict.fromkeys([*_TABLES, show or "tidy", *(["baseline"] if baseline else [])])
        tables = {name: output.rows(table(name)) for name in names}
        output.write_json(tables | {"notes": list(map(output.as_options, description.notes()))})
    elif form == "text" and not show:
        from stepwedge.present.description import describe_in_text

        click.echo(describe_in_text(description._tally, output.as_options))
    else:
        if form == "text" and show in ("flow", "baseline"):
            _write_for_paper(description, show, columns, by)
        else:
            output.write_table(table(show or "tidy"), form)
        for note in description.notes():
            output.tell("Note", note)


def _write_for_paper(description: "Description", show: str, columns: list[str], by: str) -> None:
    from stepwedge.present import baseline, flow, text

    tally = description._tally
    rows, note = flow.flow_rows(tally) if show == "flow" else baseline.baseline_rows(tally, columns, by)
    lines = text.aligned([list(map(text.printable, row)) for row in rows])
    click.echo("\n".join([*lines, "", text.paragraph(note)]))
