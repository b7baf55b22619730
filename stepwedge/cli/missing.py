"""`stepwedge fit --impute`, and `stepwedge pool`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

import stepwedge as sw
from stepwedge.cli import analysis, output, questions, source
from stepwedge.errors import StepwedgeError, collected_warnings, proportion, whole_number

if TYPE_CHECKING:
    import pandas as pd

_OF_ONE_FIT = ("permutation_test", "statistic", "strata", "allocations", "null", "conf_int", "anova", "priors")

impute_options = source.together(
    click.option(
        "--impute", metavar="COUNT", type=int, help="Impute missing outcomes so many times, and pool the fits."
    ),
    click.option(
        "--auxiliary", metavar="TERMS", multiple=True, help="Terms for the imputation model alone. May repeat."
    ),
    click.option(
        "--shift",
        metavar="NUMBER",
        type=analysis.number_or_named,
        help="Added to imputed values on the link's scale; or by condition, as control=0,intervention=2.",
    ),
    click.option("--impute-model", metavar="NAME", help="The imputation's --model, where it is not the analysis's."),
    click.option("--impute-family", metavar="NAME", help="The imputation's --family, where it is not the analysis's."),
)


def imputing_of(options: dict[str, Any]) -> dict[str, Any]:
    imputing = source.taken(options, "impute", "auxiliary", "shift", "impute_model", "impute_family")
    if imputing and "impute" not in imputing:
        raise StepwedgeError(f"{next(iter(imputing))}= goes with --impute, as in --impute 20.")
    return imputing


def require_estimates(method: str | None) -> None:
    if method == "bayes":
        raise StepwedgeError("Rubin's rules pool estimates, and not posteriors. Use --method mixed or gee.")


def imputed(
    formula: str, data: "pd.DataFrame", arguments: dict[str, Any], imputing: dict[str, Any], seed: int | None
) -> list["pd.DataFrame"]:
    """The imputation model is the analysis's, with the auxiliary terms. For GEE it is the mixed model of that name."""
    from stepwedge.formula.syntax import without_bars
    from stepwedge.inference.options import DEFAULTS

    m = whole_number("impute", imputing["impute"], 2)
    chosen = {name: imputing[f"impute_{name}"] for name in ("model", "family") if f"impute_{name}" in imputing}
    # The analysis's own faults are refused in its own terms, before any are blamed on the imputation.
    with collected_warnings():
        sw.fit(formula, data, **{name: value for name, value in arguments.items() if name not in DEFAULTS})
    own = [*DEFAULTS, "method", "engine", "reml", "variances", "moments", "maee"]
    own += ["link"] if "family" in chosen or arguments.get("method", "mixed") != "mixed" else []
    shared = {name: value for name, value in arguments.items() if name not in own}
    terms = [without_bars(formula) if "model" in chosen else formula, *imputing.get("auxiliary", ())]
    try:
        return sw.impute(" + ".join(terms), data, m, seed, imputing.get("shift", 0), **shared | chosen)
    except StepwedgeError as refusal:
        raise StepwedgeError(
            f"In the imputation, which --auxiliary, --shift, --impute-model and --impute-family set: {refusal}"
        ) from None


def _pool_and_print(
    tables: Callable[[dict[str, Any]], list["pd.DataFrame"]],
    formula: str,
    form: str,
    show: str | None,
    report: str | None,
    options: dict[str, Any],
) -> None:
    """`tables` makes the completed tables, given the arguments that they will be fitted with."""
    scale = {"level": proportion("level", options["level"]), "exponentiate": options["exponentiate"]}
    estimand = analysis.estimand_of(options)
    asked = questions.question_of(options, estimand, show, report, has_more=options["paragraph"])
    require_estimates(options["method"])
    analysis.check_report(report, options)
    arguments = source.trial_arguments(options) | source.taken(options, *analysis.MODEL, "reps", "seed", "n_jobs")
    completed = tables(arguments)
    result = sw.pool([sw.fit(formula, table, **arguments) for table in completed])
    if asked:
        questions.print_answer(result, asked, form, show, scale, estimand)
        analysis.tell_notes(result, scale["level"], {})
    else:
        shown = analysis.tables_of(result, scale, estimand, {})
        analysis.print_result(result, form, show, scale, estimand, shown, options["paragraph"])
    if report is not None:
        reported = analysis.reported(scale, estimand)
        analysis.write_report(
            result, analysis.request_of(report, completed[0], options, reported, asked.get("by"), {}, {})
        )


def impute_and_pool(
    file: str,
    formula: str,
    form: str,
    show: str | None,
    report: str | None,
    imputing: dict[str, Any],
    options: dict[str, Any],
) -> None:
    refused = [f"{name}=" for name in _OF_ONE_FIT if options[name] not in (None, ()) and options[name] is not False]
    refused += ["--all"] if options["every_check"] else []
    if refused := refused + ([f"--show {show}"] if show not in (None, *analysis.POOL_TABLES) else []):
        raise StepwedgeError(f"{refused[0]} is for a single fit, and --impute pools several. Run it without --impute.")
    seed = options["seed"]
    options["seed"] = seed if options["se"] == "bootstrap" else None

    def tables(arguments: dict[str, Any]) -> list["pd.DataFrame"]:
        return imputed(formula, source.read_data(file, options), arguments, imputing, seed)

    _pool_and_print(tables, formula, form, show, report, options)


def _unstacked(data: "pd.DataFrame", name: str) -> list["pd.DataFrame"]:
    """mice, Stata and SPSS number the incomplete table 0."""
    from stepwedge.trial.columns import level_numbers, read_labels
    from stepwedge.trial.table import find_column

    column = find_column(name, list(data.columns))
    labels = read_labels(data[column], column).used()
    if (labels.codes < 0).any():
        raise StepwedgeError(f"Row {labels.codes.argmin() + 1} has no {column!r}. Say which table every row is from.")
    if (is_original := level_numbers(labels) == 0).any():
        output.tell("Note", f"The rows with {column!r} of 0 were left out, as the table before imputation.")
    return [data[labels.codes == code].reset_index(drop=True) for code, skip in enumerate(is_original) if not skip]


@click.command(cls=output.Command)
@click.argument("files", nargs=-1, required=True)
@click.argument("formula")
@click.option("--imputation", metavar="COLUMN", help="Which table a row is from, where one file has them all.")
@source.together(source.trial_options, analysis.model_options, analysis.result_options(*analysis.POOL_TABLES))
@click.option("--reps", metavar="COUNT", type=int, help="Bootstrap samples.")
@click.option("--seed", metavar="NUMBER", type=int, help="For the bootstrap.")
@click.option("--n-jobs", metavar="COUNT", type=int, help="Processes for the refits; -1 for every core.")
@source.file_options
def pool(files: tuple[str, ...], formula: str, form: str, show: str | None, report: str | None, **options: Any) -> None:
    """Fit tables that were imputed elsewhere, and pool the fits.

    FILES are the completed tables, or one file that stacks them. FORMULA runs Python, so it must be one that you trust.

    \b
    Examples:
      stepwedge pool completed_*.csv "y ~ treatment + C(period) + age"
      stepwedge pool stacked.csv "y ~ treatment + C(period) + age" --imputation .imp
    """
    column = options.pop("imputation")
    if (column is None) == (len(files) == 1):
        raise StepwedgeError(
            "Give two or more completed files and then the formula; or one file that stacks them, with --imputation "
            "naming the column that tells them apart."
        )
    if twice := [file for file in files if files.count(file) > 1]:
        raise StepwedgeError(f"{twice[0]} is given twice, which would count one imputation as two. Give each once.")

    def tables(_: dict[str, Any]) -> list["pd.DataFrame"]:
        found = [source.read_data(file, dict(options)) for file in files]
        return found if column is None else _unstacked(found[0], column)

    _pool_and_print(tables, formula, form, show, report, options)
