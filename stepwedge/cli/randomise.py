"""`stepwedge candidates` and `stepwedge allocate`."""

from typing import Any

import click

from stepwedge.cli import output, source
from stepwedge.cli.power import design_of, layout_options


@click.command(cls=output.Command)
@click.argument("file")
@layout_options
@click.option("--balance", metavar="COLUMN", multiple=True, required=True, help="A covariate to balance. May repeat.")
@click.option("--keep", metavar="NUMBER", type=float, help="The share of allocations to keep. The default is 0.2.")
@click.option("--strata", metavar="COLUMN", multiple=True, help="Spread its values over the sequences. May repeat.")
@click.option("--seed", metavar="NUMBER", type=int, help="For the sample, where there are too many to list.")
@click.option("--cluster", metavar="COLUMN", help="The cluster. The default is 'cluster'.")
@click.option("--alpha", metavar="NUMBER", type=float, help="The permutation test's level. The default is 0.05.")
@source.file_options
def candidates(file: str, sequences: list[list[int]], design: str, **options: Any) -> None:
    """Write the best-balanced allocations as CSV.

    FILE has a row for each cluster. The result is what allocate takes as --among, and fit as --allocations.

    \b
    Examples:
      stepwedge candidates wards.csv --sequences 3,3,3 --balance beds --balance region > accepted.csv
    """
    planned, table = design_of(design, sequences, options), source.read_data(file, options)
    accepted = planned.candidates(table, **source.taken(options, *options))
    scored = f"{'all ' if accepted.attrs['exact'] else 'a sample of '}{accepted.attrs['scored']:,}"
    output.tell("Note", f"Kept {len(accepted):,} of {scored} allocations.")
    output.write_csv(accepted)


@click.command(cls=output.Command)
@layout_options
@click.option("--among", metavar="FILE", help="The allocations to draw from, as candidates writes them.")
@click.option("--clusters", metavar="NAME,...", type=source.items, help="Their names. The default is 1,2,3,...")
@click.option("--strata", metavar="NAME,...", type=source.items, help="Each cluster's stratum, in that order.")
@click.option("--seed", metavar="NUMBER", type=int, required=True, help="Keep it, so that the draw can be audited.")
def allocate(sequences: list[list[int]], design: str, among: str | None, **options: Any) -> None:
    """Randomise clusters to sequences, and write the result as CSV.

    \b
    Examples:
      stepwedge allocate --sequences 2,2 --clusters A,B,C,D --strata town,town,farm,farm --seed 2024
      stepwedge allocate --sequences 3,3,3 --among accepted.csv --seed 2024
    """
    planned = design_of(design, sequences, options)
    accepted = None if among is None else source.read_allocations(among)
    output.write_csv(planned.allocate(among=accepted, **options))
