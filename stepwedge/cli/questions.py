"""`--by`, `--contrast` and `--estimands`, each of which prints its own tables in place of the summary."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from stepwedge.cli import output, source
from stepwedge.errors import StepwedgeError

if TYPE_CHECKING:
    import pandas as pd

    from stepwedge.results.result import Result

question_options = source.together(
    click.option("--by", metavar="COLUMN", help="Print the effect in each subgroup, and the test that they are equal."),
    click.option("--contrast", metavar="TEXT", multiple=True, help='Print a combination, such as "a - b". May repeat.'),
    click.option(
        "--estimands",
        is_flag=True,
        default=None,
        help="Print the four average effects, and the test of their equality.",
    ),
)
_TAKES = {"by": ("exposure", "marginal", "at", "null", "alternative"), "contrast": (), "estimands": ("marginal",)}


def question_of(
    options: dict[str, Any], estimand: dict[str, Any], show: str | None, report: str | None, *, has_more: bool
) -> dict[str, Any]:
    """The one that was asked, if any. `has_more` is whether another result was asked for. A report takes subgroups."""
    asked = source.taken(options, *_TAKES)
    for name in asked:
        is_margins = name == "by" and show == "margins" and not estimand.keys() & {"null", "alternative"}
        has_more = has_more or (report is not None and name != "by")
        if len(asked) > 1 or has_more or estimand.keys() - _TAKES[name] or (show and not is_margins):
            raise StepwedgeError(f"--{name} prints its own tables. Leave out the options that ask for other results.")
    return asked


def print_answer(
    result: "Result",
    asked: dict[str, Any],
    form: str,
    show: str | None,
    scale: dict[str, Any],
    estimand: dict[str, Any],
) -> None:
    """CSV holds the first table alone. A test that cannot be made is a note, and does not hide the estimates."""
    name, table, test = _tables(result, asked, show, scale, estimand)
    tables = {name: table}
    try:
        tables |= {"test": test()} if test and form != "csv" else {}
    except StepwedgeError as reason:
        output.tell("Not tested", str(reason))
    if form == "json":
        return output.write_json({name: output.rows(table) for name, table in tables.items()})
    output.write_table(tables[name], form)
    if "test" in tables:
        click.echo("\nTheir differences:" if "probability" in tables["test"] else "\nThe test that they are equal:")
        output.write_table(tables["test"], form)


def _tables(
    result: "Result", asked: dict[str, Any], show: str | None, scale: dict[str, Any], estimand: dict[str, Any]
) -> tuple[str, "pd.DataFrame", Callable[[], "pd.DataFrame"] | None]:
    def of(*names: str) -> dict[str, Any]:
        return {name: estimand[name] for name in names if name in estimand}

    if "contrast" in asked:
        return "contrast", result.contrast(list(asked["contrast"]), **scale), None
    if "estimands" in asked:
        if scale["exponentiate"] and estimand.get("marginal", "difference") == "difference":
            raise StepwedgeError("A difference cannot be exponentiated. Use marginal='ratio'.")
        table = result.estimands(level=scale["level"], **estimand)
        return "estimands", table, partial(result.test, "informative_size", **estimand)
    if show:
        if scale["exponentiate"] or ("marginal" in estimand and "at" not in estimand):
            raise StepwedgeError("--show margins gives means, not effects. Leave out --exponentiate and --marginal.")
        return "margins", result.margins(level=scale["level"], **asked, **of("exposure", "at")), None
    test = partial(result.test, "same_effect", **asked, **of("exposure", "marginal", "at"))
    return "effect", result.effect(**asked, **scale, **estimand), test
