"""`stepwedge example`."""

import click

import stepwedge as sw
from stepwedge.cli.output import Command, write_csv


@click.command(cls=Command)
@click.argument("name", required=False)
def example(name: str | None) -> None:
    """Write a simulated trial as CSV. With no NAME, list the trials.

    \b
    Examples:
      stepwedge example falls > falls.csv
      stepwedge example blood_pressure | stepwedge fit - "y ~ treatment + C(period)"
    """
    from stepwedge.present.text import paragraph

    if name is None:
        stories = {each: sw.datasets.load(each).attrs["description"] for each in sw.datasets.names()}
        click.echo("\n\n".join(paragraph(story, f"{each:<16}") for each, story in stories.items()))
    else:
        write_csv(sw.datasets.load(click.Choice(sw.datasets.names()).convert(name, None, None)))
