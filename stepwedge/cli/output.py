"""What every command prints: results on standard output, and warnings and refusals on standard error."""

import io
import json
import math
import re
import shlex
import sys
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from stepwedge.cli.priors import EXAMPLES
from stepwedge.errors import StepwedgeError, StepwedgeWarning

if TYPE_CHECKING:
    import pandas as pd

format_option = click.option(
    "--format",
    "form",
    type=click.Choice(["text", "csv", "json"]),
    default="text",
    help="How to print the result. The default is text.",
)

_QUOTED = r"""(?<!\w)(?:'[^']*'|"[^"]*")(?!\w)"""
_VALUE = rf"{_QUOTED}|\[[^\]]*\]|\([^()]*\)|\.\.\.|-?\w+(?:\.\d+)?"
# Quoted labels and calls such as bs(period, df=3) are matched only so as to be passed over.
_ARGUMENT = re.compile(rf"{_QUOTED}|\w\((?:[^()]|\([^()]*\))*\)|(?<![\w\[])(?P<name>[a-z_]+)=(?!=)(?P<value>{_VALUE})?")
_METHOD = re.compile(
    r"\b(tidy|icc|time_effects|effect_curve|variance_components|checks|sensitivity|influence|draws)\(\)"
)
# A spreadsheet may also start a new cell after a semicolon, a tab or a line break.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])(?!-?\d+\.?\d*\Z)")


def typed(command: click.Command, args: list[str]) -> str:
    return shlex.join(["stepwedge", str(command.name), *args])


class Command(click.Command):
    """A command whose warnings and refusals are each one message, in the command line's own terms."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["typed"] = typed(self, args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", StepwedgeWarning)
            warnings.showwarning = lambda message, *_, **__: tell("Warning", str(message))
            try:
                return super().invoke(ctx)
            except StepwedgeError as refusal:
                raise click.ClickException(_one_line(str(refusal))) from None


def as_options(message: str) -> str:
    """The message with Python's arguments as the running command's options: se='kc' becomes --se kc."""
    known = {name for each in click.get_current_context().command.params for name in (*each.opts, *each.secondary_opts)}

    def option(match: re.Match[str]) -> str:
        name, value = (match["name"] or "").replace("_", "-"), match["value"] or "..."
        if f"--{name}" not in known:
            return match[0]
        if value == "False":
            return "--month-first" if name == "day-first" else f"--no-{name}"
        if value in ("True", "...", "[...]"):
            return f"--{name}"
        if value[0] in "[(":
            return f"--{name} {value[1:-1].replace(', ', ',')}"
        return f"--{name} " + (shlex.quote(value[1:-1]) if value[0] == "'" else value)

    message = re.sub(r"(?:with_inference|effect)\(([^()]+)\)", r"\1", message).replace(" to effect()", "")
    if "--variances" in known:
        message = re.sub(r"variances=\{'(\w+)': ([\d.]+)\}", r"--variances '\1=\2'", message)
    if "--date" in known:
        message = message.replace("with sw.periods", "with --date in place of --period")
    if "--prior" in known:
        message = message.replace("priors=", "--prior")
        for python, typed in EXAMPLES.items():
            message = message.replace(python, typed)
    if "--show" in known:
        message = _METHOD.sub(r"--show \1", message).replace("permutation_test()", "--permutation-test")
    return _ARGUMENT.sub(option, message)


def _one_line(message: str) -> str:
    from stepwedge.present.text import printable

    return printable(as_options(message))


def tell(kind: str, message: str) -> None:
    """Print to standard error, unless the same has been said already."""
    said = click.get_current_context().meta.setdefault("said", set())
    if message not in said:
        said.add(message)
        click.echo(f"{kind}: {_one_line(message)}", err=True)


def write_csv(table: "pd.DataFrame") -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""

    def inert(value: Any) -> Any:
        return _FORMULA.sub(r"\1'", value) if isinstance(value, str) else value

    safe = table.astype(object).map(inert).rename(columns=inert)
    click.echo(safe.to_csv(index=False, lineterminator="\n"), nl=False)


def rows(table: "pd.DataFrame") -> list[dict[str, Any]]:
    """A table for JSON, which has no NaN or infinity: both become null."""
    records = table.astype(object).where(table.notna(), None).to_dict("records")
    return [{key: None if value in (math.inf, -math.inf) else value for key, value in row.items()} for row in records]


def write_json(parts: Mapping[str, Any]) -> None:
    """One object. Turn its tables into `rows` first."""
    click.echo(json.dumps(parts, indent=2, allow_nan=False, default=str))


def write_table(table: "pd.DataFrame", form: str) -> None:
    """Any table, as CSV or as aligned text."""
    from stepwedge.present.text import printable

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "-" if math.isnan(value) else f"{value:.1f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
        return printable(str(value))

    def chance(value: float) -> str:
        """Draws cannot show that anything is certain."""
        return "<0.001" if value < 0.001 else ">0.999" if value > 0.999 else cell(value)

    def column(name: str) -> list[str]:
        cells = [name, *map(chance if name == "probability" else cell, table[name].tolist())]
        pad, width = str.rjust if table[name].dtype.kind in "iuf" else str.ljust, max(map(len, cells))
        return [pad(each, width) for each in cells]

    if form == "csv":
        write_csv(table)
    else:
        click.echo("\n".join("  ".join(row).rstrip() for row in zip(*map(column, table.columns))))
