"""The options that say how to read a file and which columns lay out the trial."""

import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

import stepwedge as sw
from stepwedge.errors import StepwedgeError, collected_warnings, listing, warn

if TYPE_CHECKING:
    import pandas as pd

_CALENDAR = ("length", "origin", "end", "until", "event", "same_day")
Function = TypeVar("Function", bound=Callable[..., Any])
_READ = (
    *("sheet", "table", "encoding", "separator", "decimal"),
    *("day_first", "header", "skip_rows", "missing", "value_labels"),
)


def together(*options: Callable[[Any], Any]) -> Callable[[Function], Function]:
    """Several options as one decorator."""

    def decorate(function: Function) -> Function:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def items(text: str) -> list[str]:
    """What commas separate, other than those in brackets, as in cov(a, b)."""
    return [item.strip() for item in re.split(r",(?![^()]*\))", text)]


def named_columns(texts: Sequence[str], data: "pd.DataFrame") -> list[str]:
    """Each text lists columns, unless the whole of it is one column's name."""
    return [name for text in texts for name in ([text] if text in data.columns else items(text))]


def whole_numbers(text: str) -> list[int]:
    try:
        return [int(item) for item in items(text)]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of whole numbers, such as 2,3.") from None


def named_numbers(text: str) -> dict[str, float]:
    try:
        return {name.strip(): float(value) for name, value in (item.rsplit("=", 1) for item in items(text))}
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of NAME=NUMBER, separated by commas.") from None


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def exposure_window(text: str) -> int | tuple[int, ...]:
    times = whole_numbers(text)
    return tuple(times) if times[1:] else times[0]


calendar_options = together(
    click.option(
        "--length",
        metavar="LENGTH",
        type=number_or_word,
        help="One period: week, month (the default), quarter, year, a multiple such as '2 months', or days.",
    ),
    click.option("--origin", metavar="DATE", help="When period 1 begins."),
    click.option("--end", metavar="DATE", help="The trial's last day."),
    click.option("--until", metavar="COLUMN", help="When follow-up ended, or its days. Rows are split by period."),
    click.option("--event", metavar="COLUMN", help="With --until, whether follow-up ended in an event."),
    click.option("--same-day", metavar="DAYS", type=float, help="The days at risk where the exit is the entry."),
)
family_options = together(
    click.option(
        "--family",
        metavar="NAME",
        help="gaussian (the default), binomial, poisson, negative_binomial, gamma, ordinal or cox.",
    ),
    click.option("--link", metavar="NAME", help="identity, log, logit, probit or cloglog; by default the usual."),
)
size_option = click.option(
    "--size", metavar="COLUMN", help="The number of people, for rows that are means or proportions."
)
layout_options = together(
    click.option("--cluster", metavar="COLUMN", help="The cluster. The default is 'cluster'."),
    click.option("--period", metavar="COLUMN", help="The period. The default is 'period'."),
    click.option(
        "--treatment",
        metavar="COLUMN",
        multiple=True,
        help="The condition. The default is 'treatment'. Repeat for several interventions.",
    ),
    click.option("--individual", metavar="COLUMN", help="The person, in a cohort."),
    click.option(
        "--control",
        metavar="LABEL",
        multiple=True,
        help="The label that means control; all others are treated. Repeat for more labels, or once a --treatment.",
    ),
    click.option("--transition", metavar="LABEL", multiple=True, help="A label whose rows are left out. May repeat."),
    click.option(
        "--start",
        metavar="COLUMN",
        multiple=True,
        help="Each cluster's first treated period, once a --treatment. For a date, use --start-date.",
    ),
    click.option("--calendar", metavar="A,B,...", type=items, help="Every period, in order."),
    click.option("--date", metavar="COLUMN", help="Make the periods from this column of dates."),
    click.option(
        "--start-date",
        metavar="COLUMN",
        multiple=True,
        help="With --date, make the treatment from the date on which the cluster left control, once a --treatment.",
    ),
    click.option("--transition-days", metavar="DAYS", type=float, help="The days from --start-date to leave out."),
    calendar_options,
)
trial_options = together(layout_options, size_option)
file_options = together(
    click.option(
        "--where",
        metavar="COLUMN=VALUE",
        multiple=True,
        help="Keep only these rows. Repeat for other columns, or to allow other values.",
    ),
    click.option("--sheet", metavar="NAME", help="The workbook's sheet."),
    click.option("--table", metavar="NAME", help="The data frame, in an R file that holds several."),
    click.option("--encoding", metavar="NAME", help="The text's encoding, such as cp1252."),
    click.option("--separator", metavar="CHARACTER", help="What is between fields; also 'tab' or 'space'."),
    click.option("--decimal", metavar="MARK", help="The decimal mark: '.' or ','."),
    click.option("--day-first/--month-first", default=None, help="Whether 03/04/2021 is 3 April or 4 March."),
    click.option("--header", metavar="ROW", type=int, help="The row of column names, counting from 1."),
    click.option("--skip-rows", metavar="ROW,...", type=whole_numbers, help="Rows to leave out."),
    click.option("--missing", metavar="VALUE", multiple=True, help="Another value that means missing. May repeat."),
    click.option(
        "--missing-in", metavar="COLUMN", multiple=True, help="A column for --missing. May repeat. The default is all."
    ),
    click.option("--value-labels/--no-value-labels", default=None, help="Whether labelled codes become their labels."),
)


def taken(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Remove these options, and return those that were given, so that the defaults are the Python functions'."""
    return {name: value for name in names if (value := options.pop(name)) not in (None, ())}


def period_arguments(options: dict[str, Any], treatments: Sequence[str], cluster: Any) -> dict[str, Any]:
    """Take the options about dates out of `options`, as arguments for `sw.periods`."""
    arguments, starts = taken(options, "date", *_CALENDAR), options.pop("start_date")
    if starts:
        if len(set(names := treatments or ["treatment"])) != len(starts):
            raise StepwedgeError("Give a different --treatment for each start date, in the same order.")
        arguments["start"] = dict(zip(names, starts))
    others = {"cluster": cluster, "transition": options.pop("transition_days"), "day_first": options["day_first"]}
    return arguments | taken(others, *others)


def _from_dates(options: dict[str, Any]) -> None:
    """Leave `sw.periods`' arguments in `options` for `read_data`, and point start= at the columns that it makes."""
    if options["date"] is None:
        if unused := taken(options, "date", "start_date", "transition_days", *_CALENDAR):
            raise StepwedgeError(f"--{next(iter(unused)).replace('_', '-')} goes with --date.")
        return
    for name in ("period", "calendar", *(["start"] if options["start_date"] else [])):
        if options[name]:
            raise StepwedgeError(f"The dates give what --{name} would. Leave that out.")
    if options["start_date"] and options["transition"]:
        raise StepwedgeError("With --start-date, give the transition's length as --transition-days, not --transition.")
    cluster = options["cluster"] if options["start_date"] else None
    options["periods"] = period_arguments(options, options["treatment"], cluster)
    options["start"] = tuple(f"{name}_start" for name in options["periods"].get("start", ())) or options["start"]


def trial_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """Take the `trial_options` out of `options`, as arguments for `sw.fit` or `sw.describe`."""
    _from_dates(options)
    given = taken(options, "treatment", "control", "transition", "start")
    if len(controls := given.get("control", ())) > 1 and len(given.get("treatment", ())) > 1:
        if len(controls) != len(given.get("treatment", ())):
            raise StepwedgeError("Give --control once, or once for each --treatment, in the same order.")
        given["control"] = [dict(zip(given["treatment"], controls))]
    single = taken(options, "cluster", "period", "individual", "size", "calendar")
    return single | {name: list(values) if values[1:] else values[0] for name, values in given.items()}


def read_data(file: str, options: dict[str, Any]) -> "pd.DataFrame":
    """Take the `file_options` out of `options`, read the file, and make its periods if `trial_arguments` said so."""
    data = _read_rows(file, options)
    if "periods" not in options:
        return data
    try:
        return sw.periods(data, **options.pop("periods"))
    except StepwedgeError as error:  # here --start and --transition are `fit`'s
        message = re.sub(r"\btransition=", "transition_days=", re.sub(r"\bstart=", "start_date=", str(error)))
        raise StepwedgeError(message) from None


def _read_rows(file: str, options: dict[str, Any]) -> "pd.DataFrame":
    """The file, or standard input for '-'."""
    arguments = taken(options, *_READ)
    if columns := options.pop("missing_in"):
        if "missing" not in arguments:
            raise StepwedgeError("--missing-in names the columns for --missing. Give that too.")
        arguments["missing"] = dict.fromkeys(columns, arguments["missing"])
    if file != "-":
        return _kept(_read(Path(file), file, arguments), options.pop("where"))
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "input").open("wb") as copy:
            shutil.copyfileobj(sys.stdin.buffer, copy)
        return _kept(_read(Path(folder, "input"), "Standard input", arguments), options.pop("where"))


def read_allocations(file: str) -> "pd.DataFrame":
    """Its first row has the clusters' labels, which may be numbers."""
    try:
        return _read(Path(file), file, {"header": 1})
    except StepwedgeError:  # only text and workbooks have a header to point at
        return _read(Path(file), file, {})


def _read(path: Path, shown: str, arguments: dict[str, Any]) -> "pd.DataFrame":
    def reworded(message: str) -> str:
        message = shown + message.removeprefix(str(path))
        return re.sub(r"missing=\{'y': \[(.*?)\]\}", r"--missing \1 --missing-in y", message)

    try:
        with collected_warnings() as notes:
            data = sw.read(path, **arguments)
    except StepwedgeError as error:
        raise StepwedgeError(reworded(str(error))) from None
    for note in notes:
        warn(reworded(note))
    return data


def _kept(data: "pd.DataFrame", conditions: Sequence[str]) -> "pd.DataFrame":
    """Values are matched as the labels of a treatment are, and nothing is evaluated."""
    from stepwedge.trial.columns import Labels, read_labels
    from stepwedge.trial.conditions import has_label
    from stepwedge.trial.table import find_column

    wanted: dict[str, Any] = {}
    values: dict[str, list[str]] = {}
    for condition in conditions:
        name, equals, value = condition.partition("=")
        if not equals or name.endswith(("<", ">", "!")):
            raise StepwedgeError(f"--where takes COLUMN=VALUE, such as --where site=2, not {condition!r}.")
        column = find_column(name, list(data.columns))
        labels = read_labels(data[column], column).used()
        texts = [str(level).removesuffix(" 00:00:00") for level in labels.levels]
        # An exact spelling comes first, so that ward 7 does not bring ward 007 with it.
        matches = [text == value for text in texts]
        matches = matches if any(matches) else [has_label(Labels(labels.codes, (text,)), value) for text in texts]
        if not any(matches):
            raise StepwedgeError(f"No row has {value!r} in {column!r}. Give --where one of: {listing(texts, 20)}.")
        wanted[column] = wanted.get(column, False) | labels.by_row(matches, False)
        values.setdefault(column, []).extend(text for text, is_kept in zip(texts, matches) if is_kept)
    if not wanted:
        return data
    import numpy as np

    if not (kept := np.logical_and.reduce(list(wanted.values()))).any():
        raise StepwedgeError("No row meets every --where. Leave one out.")
    words = (f"{column} is {' or '.join(dict.fromkeys(texts))}" for column, texts in values.items())
    click.get_current_context().meta["where"] = ", and ".join(words)
    return data[kept]


def where() -> str:
    """The condition by which --where kept rows, in words, once the file has been read."""
    return str(click.get_current_context().meta.get("where", ""))
