"""What `fit` and `pool` share: the model's options, and how a result is printed."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from stepwedge.cli import output, questions, source
from stepwedge.errors import StepwedgeError

if TYPE_CHECKING:
    import pandas as pd

    from stepwedge.results.reporting import Request
    from stepwedge.results.result import Result

_OF_TEST = {"null", "alternative"}
_ALWAYS = ("tidy", "effect", "icc", "time_effects", "variance_components", "glance")
POOL_TABLES = (*_ALWAYS, "effect_curve", "margins")
FIT_TABLES = (*POOL_TABLES, "checks", "sensitivity", "influence", "draws")
MODEL = (
    "model",
    "method",
    "family",
    "link",
    "se",
    "df",
    "inflate",
    "reml",
    "engine",
    "variances",
    "moments",
    "maee",
    "ties",
)


def number_or_named(text: str) -> float | dict[str, float]:
    value = source.number_or_word(text)
    return source.named_numbers(value) if isinstance(value, str) else value


model_options = source.together(
    click.option(
        "--model",
        metavar="NAME",
        help="hussey_hughes (the default), nested_exchangeable, exponential_decay, random_intervention, "
        "random_coefficient, basic_cohort, block_exchangeable, proportional_decay, cohort_random_intervention or "
        "independence. Give this or random terms.",
    ),
    click.option("--method", metavar="NAME", help="mixed (the default), gee or bayes."),
    source.family_options,
    click.option(
        "--se",
        metavar="NAME",
        help="model (a mixed model's default), kc (GEE's), robust, md, fg, mbn, cr2, kr, jackknife or bootstrap.",
    ),
    click.option(
        "--df", metavar="NAME", type=source.number_or_word, help="satterthwaite, kr, clusters, normal or a number."
    ),
    click.option("--inflate", is_flag=True, help="Inflate standard errors for the number of fixed effects."),
    click.option("--reml/--no-reml", default=True, help="REML (the default) or maximum likelihood."),
    click.option("--engine", metavar="NAME", help="auto (the default), statsmodels or native."),
    click.option(
        "--variances",
        metavar="NAME=NUMBER,...",
        type=source.named_numbers,
        help="Known variance components, such as cluster=9,residual=144.",
    ),
    click.option("--moments", metavar="NAME", help="GEE's correlations come from pairs (the default) or cells."),
    click.option("--maee", is_flag=True, help="Correct GEE's correlations for leverage."),
    click.option("--ties", metavar="NAME", help="For a Cox model: efron (the default) or breslow."),
)
estimand_options = source.together(
    click.option(
        "--exposure",
        metavar="TIME[,TIME]",
        type=source.exposure_window,
        help="The effect at one time or over a window.",
    ),
    click.option("--marginal", metavar="NAME", help="A standardised effect: difference, ratio or odds_ratio."),
    click.option("--at", metavar="TIME", type=float, help="For a Cox model, the time by which risks are taken."),
    click.option(
        "--margin",
        metavar="NUMBER",
        type=number_or_named,
        help="Test the effect against this, or NAME=NUMBER,... It is a ratio with --exponentiate or a --marginal "
        "ratio, and otherwise on the link's scale.",
    ),
    click.option("--alternative", metavar="SIDE", help="For the effect's test: two-sided, greater or less."),
)
paper_options = source.together(
    click.option("--baseline", metavar="COLUMN,...", multiple=True, help="The columns for the report's Table 1."),
    click.option("--title", metavar="TEXT", help="The report's heading."),
)
scheme_options = source.together(
    click.option("--strata", metavar="COLUMN", multiple=True, help="What randomisation was within. May repeat."),
    click.option("--allocations", metavar="FILE", help="The allocations that a constrained randomisation accepted."),
)
loop_options = source.together(
    click.option("--reps", metavar="COUNT", type=int, help="Permutations, bootstrap samples, or effective draws."),
    click.option("--seed", metavar="NUMBER", type=int, help="One seed gives one answer."),
    click.option("--n-jobs", metavar="COUNT", type=int, help="Processes for the refits; -1 for every core."),
)


def result_options(*tables: str) -> Callable[[Any], Any]:
    """`tables` are what --show takes."""
    return source.together(
        click.option("--level", metavar="NUMBER", default=0.95, help="The confidence level. The default is 0.95."),
        click.option("--exponentiate", is_flag=True, help="Give ratios, not their logs, as the summary does anyway."),
        estimand_options,
        questions.question_options,
        output.format_option,
        click.option(
            "--show",
            type=click.Choice(tables),
            metavar="TABLE",
            help=f"The table to print, or to add to the JSON: {', '.join(tables)}. CSV's default is tidy.",
        ),
        click.option("--report", metavar="FILE", help="Also write the trial's report: .html, .docx or .tex."),
        paper_options,
        click.option("--paragraph", is_flag=True, help="Add the statistical methods in words."),
    )


def estimand_of(options: dict[str, Any]) -> dict[str, Any]:
    """`effect`'s arguments. A time with no measure asks for the difference in risks."""
    estimand = source.taken(options, "exposure", "marginal", "at", "margin", "alternative")
    if "margin" in estimand:
        estimand["null"] = estimand.pop("margin")
    return {"marginal": "difference"} | estimand if "at" in estimand else estimand


def scheme_of(options: dict[str, Any]) -> dict[str, Any]:
    scheme = source.taken(options, "strata", "allocations")
    return (
        scheme | {"allocations": source.read_allocations(scheme["allocations"])} if "allocations" in scheme else scheme
    )


def check_report(report: str | None, options: dict[str, Any]) -> None:
    """Before any work is done."""
    if report is not None:
        from stepwedge.present.report.formats.saving import checked_path

        checked_path(report)
    elif unused := [name for name in ("baseline", "title") if options[name]]:
        raise StepwedgeError(f"--{unused[0]} goes with --report.")


def request_of(
    path: str,
    data: "pd.DataFrame",
    options: dict[str, Any],
    estimand: dict[str, Any],
    by: Any,
    scheme: dict[str, Any],
    loop: dict[str, Any],
) -> "Request":
    from stepwedge.inference.options import Loop
    from stepwedge.inference.randomisation.scheme import Scheme
    from stepwedge.results.reporting import Request

    return Request(
        path,
        options["level"],
        Scheme(scheme.get("strata"), scheme.get("allocations")),
        Loop.of(loop.get("reps", 999), loop.get("seed", 0), loop.get("n_jobs")),
        source.named_columns(options["baseline"], data),
        by,
        options["title"],
        estimand,
        click.get_current_context().meta["typed"],
        source.where(),
    )


def write_report(result: "Result", request: "Request") -> None:
    request.write(result)
    output.tell("Report", request.path)


def reported(scale: dict[str, Any], estimand: dict[str, Any]) -> dict[str, Any]:
    """`effect`'s arguments for the report and the paragraph."""
    return estimand | {"exponentiate": scale["exponentiate"]}


def print_result(
    result: "Result",
    form: str,
    show: str | None,
    scale: dict[str, Any],
    estimand: dict[str, Any],
    tables: dict[str, Any],
    paragraph: bool,
) -> None:
    """`tables` is `tables_of`'s, with any permutation test."""
    permuted = "permutation_test" in tables
    other = show or (permuted and form == "csv" and "permutation_test")
    if estimand.keys() & _OF_TEST and form != "json" and other and other != "effect":
        raise StepwedgeError(f"--margin and --alternative are for the effect, not {other}. Use --show effect.")
    if paragraph and form == "csv":
        raise StepwedgeError("CSV holds only the table. Leave out --paragraph, or use --format json.")
    words = result._paragraph(scale["level"], reported(scale, estimand), source.where()) if paragraph else ""
    if form == "json":
        names = dict.fromkeys([*_ALWAYS, show or "tidy", "permutation_test" if permuted else "tidy"])
        parts = {name: output.rows(tables[name]()) for name in names}
        output.write_json(parts | {"glance": parts["glance"][0]} | ({"paragraph": words} if words else {}))
    elif form == "csv" or show:
        output.write_table(
            tables[show or ("permutation_test" if permuted else "effect" if estimand else "tidy")](), form
        )
    else:
        click.echo(_summary(result, estimand, **scale))
    if words and form == "text":
        from stepwedge.present import text

        click.echo(f"\n{text.paragraph(words)}")
    if form != "text" or show:
        tell_notes(result, scale["level"], estimand)


def tables_of(
    result: "Result", scale: dict[str, Any], estimand: dict[str, Any], loop: dict[str, Any]
) -> dict[str, Callable[[], "pd.DataFrame"]]:
    arguments = dict.fromkeys(("tidy", "time_effects", "effect_curve"), scale)
    arguments |= {
        "effect": scale | estimand,
        "influence": scale | {name: estimand[name] for name in estimand.keys() - _OF_TEST},
        "margins": {"level": scale["level"]}
        | {name: estimand[name] for name in estimand.keys() - {"marginal", *_OF_TEST}},
        "icc": {"level": scale["level"]},
        "sensitivity": scale | loop,
    }
    return {name: partial(getattr(result, name), **arguments.get(name, {})) for name in FIT_TABLES}


def _tested(result: "Result", estimand: dict[str, Any]) -> str:
    null = estimand.get("null", "no effect")
    if isinstance(null, dict):
        null = f"its margin ({', '.join(f'{name}={value:g}' for name, value in null.items())})"
    if result._analysis.engine.draws:
        return f"The probability is that of an effect above {null}."
    side = {"greater": "is above", "less": "is below"}.get(estimand.get("alternative", ""), "differs from")
    return f"The alternative for this p-value is that the effect {side} {null}. The interval is two-sided."


def _summary(result: "Result", estimand: dict[str, Any], level: float, exponentiate: bool) -> str:
    from stepwedge.diagnostics.robustness import second_opinion
    from stepwedge.estimands.measures import is_ratio
    from stepwedge.present import text
    from stepwedge.present.summary import summarise

    if exponentiate:
        result.tidy(exponentiate=True)  # refuses where the effects are differences
    lines = [
        str(summarise(result._analysis, result._call.formula, result._checks, level, exponentiate, output.as_options))
    ]
    if estimand:
        # A margin's scale must not depend on the format.
        ratio = exponentiate or (is_ratio(result._analysis.model) and not estimand.keys() & {"marginal", "null"})
        table = result.effect(level=level, exponentiate=ratio, **estimand)
        times = str(estimand.get("exposure", "")).strip("()").replace(",", " to")
        title = f"Effect{f' at exposure time {times}' if times else ''} ({table.attrs['measure']})"
        logged = estimand["marginal"] != "difference" if "marginal" in estimand else ratio
        opinion = second_opinion(result._analysis, level, ratio, **estimand)
        table = opinion.beneath(table) if opinion else table
        rows = text.estimate_rows(title, table, level, logged, draws := result._analysis.draws)
        if draws is not None and "null" in estimand:
            rows[0][-1] = "P(>margin)"
        lines += ["", *text.aligned(rows)]
        lines += [f"  {_tested(result, estimand)}"] if estimand.keys() & _OF_TEST else []
        lines += text.bullets("To check", map(output.as_options, opinion.disagreements if opinion else ()))
    return "\n".join(lines)


def tell_notes(result: "Result", level: float, estimand: dict[str, Any]) -> None:
    """A bare table must not hide what the summary would have said."""
    from stepwedge.diagnostics.check import advice, not_run
    from stepwedge.diagnostics.robustness import second_opinion
    from stepwedge.missing.pooling import PooledAnalysis
    from stepwedge.present import imputation, posterior, wording

    if isinstance(result._analysis, PooledAnalysis):
        output.tell("Missing", imputation.completion(result._analysis))
        output.tell("Not checked", imputation.NOT_CHECKED)
    if (draws := result._analysis.draws) is not None:
        for names, words in posterior.priors(result._analysis, draws):
            output.tell("Prior", f"{names}: {words}")
        output.tell("Note", posterior.on_the_priors(result._analysis, draws))
        output.tell("Draws", posterior.on_the_draws(result._analysis))
    opinion = second_opinion(result._analysis, level, **estimand)
    for message in (*(opinion.disagreements if opinion else ()), *advice(result._checks)):
        output.tell("Check", message)
    for message in not_run(result._checks):
        output.tell("Not checked", message)
    for note in wording.notes(result._analysis):
        output.tell("Note", note)
