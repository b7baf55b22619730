"""`stepwedge fit`."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import click

import stepwedge as sw
from stepwedge.cli import output, source
from stepwedge.errors import StepwedgeError, proportion

if TYPE_CHECKING:
    import pandas as pd

_ALWAYS = ("tidy", "effect", "icc", "time_effects", "variance_components", "glance")
_TABLES = (*_ALWAYS, "effect_curve", "checks", "sensitivity", "influence")
_MODEL = ("model", "method", "family", "link", "se", "df", "inflate", "reml", "engine", "variances", "moments", "maee")


def _null(text: str) -> float | dict[str, float]:
    value = source.number_or_word(text)
    return source.named_numbers(value) if isinstance(value, str) else value


_model_options = source.together(
    click.option(
        "--model",
        metavar="NAME",
        help="hussey_hughes (the default), nested_exchangeable, exponential_decay, random_intervention, "
        "random_coefficient, basic_cohort, block_exchangeable, proportional_decay, cohort_random_intervention or "
        "independence. Give this or random terms.",
    ),
    click.option("--method", metavar="NAME", help="mixed (the default) or gee."),
    click.option("--family", metavar="NAME", help="gaussian (the default), binomial, poisson or negative_binomial."),
    click.option("--link", metavar="NAME", help="identity, log or logit. The default is the family's usual one."),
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
)
_loop_options = source.together(
    click.option("--permutation-test", is_flag=True, help="Also test by reassigning sequences among the clusters."),
    click.option("--statistic", metavar="NAME", help="What is permuted: wald (the default), estimate or score."),
    click.option("--strata", metavar="COLUMN", multiple=True, help="What randomisation was within. May repeat."),
    click.option("--allocations", metavar="FILE", help="The allocations that a constrained randomisation accepted."),
    click.option("--null", metavar="NUMBER", type=_null, help="The effect to test, or NAME=NUMBER,... for several."),
    click.option("--conf-int", is_flag=True, default=None, help="Invert the permutation test for an interval."),
    click.option("--reps", metavar="COUNT", type=int, help="Permutations, or bootstrap samples."),
    click.option("--seed", metavar="NUMBER", type=int, help="One seed gives one answer."),
    click.option("--n-jobs", metavar="COUNT", type=int, help="Processes for the refits; -1 for every core."),
)
_result_options = source.together(
    click.option("--level", metavar="NUMBER", default=0.95, help="The confidence level. The default is 0.95."),
    click.option("--exponentiate", is_flag=True, help="Give ratios, not their logs, as the summary does anyway."),
    click.option(
        "--exposure",
        metavar="TIME[,TIME]",
        type=source.exposure_window,
        help="The effect at one time or over a window.",
    ),
    click.option("--marginal", metavar="NAME", help="A standardised effect: difference, ratio or odds_ratio."),
    output.format_option,
    click.option(
        "--show",
        type=click.Choice(_TABLES),
        metavar="TABLE",
        help=f"The table to print, or to add to the JSON: {', '.join(_TABLES)}. CSV's default is tidy.",
    ),
    click.option("--all", "every_check", is_flag=True, help="With --show checks, list every check and its status."),
    click.option("--anova", metavar="FORMULA", help="Print the likelihood-ratio test of this smaller model instead."),
    click.option("--report", metavar="FILE", help="Also write the trial's report, as one HTML page."),
)


@click.command(cls=output.Command)
@click.argument("file")
@click.argument("formula")
@source.together(source.trial_options, _model_options, _result_options, _loop_options, source.file_options)
def fit(file: str, formula: str, form: str, show: str | None, report: str | None, **options: Any) -> None:
    """Fit a model to the trial in FILE.

    FILE is text (also zipped), Excel, OpenDocument, Stata, SPSS, SAS, R or Parquet, or - for standard input.
    FORMULA runs Python, so it must be one that you trust.

    \b
    Examples:
      stepwedge fit trial.csv "y ~ treatment + C(period)" --model nested_exchangeable
      stepwedge fit trial.csv "y ~ treatment + C(period)" --permutation-test --seed 1
      stepwedge fit trial.csv "y ~ treatment + C(period)" --format csv --show effect
      stepwedge fit wards.xlsx "cbind(events, n - events) ~ arm + C(month)" \\
          --cluster ward --period month --treatment arm --report wards.html
    """
    level = proportion("level", options["level"])
    scale = {"level": level, "exponentiate": options["exponentiate"]}
    estimand = source.taken(options, "exposure", "marginal")
    loop, scheme = source.taken(options, "reps", "seed", "n_jobs"), source.taken(options, "strata", "allocations")
    test = source.taken(options, "statistic", "null", "conf_int")
    permutes = options["permutation_test"] or bool(report) or show == "sensitivity"
    if unused := [*(() if options["permutation_test"] else test), *(() if permutes else scheme)]:
        raise StepwedgeError(f"{unused[0]}= goes with --permutation-test.")
    if form == "csv" and show and options["permutation_test"]:
        raise StepwedgeError("CSV holds one table. Leave out --show or --permutation-test, or use --format json.")
    if options["every_check"] and show != "checks":
        raise StepwedgeError("--all goes with --show checks.")
    if (smaller := options["anova"]) is not None and (show or permutes or estimand):
        raise StepwedgeError("--anova prints one test. Leave out the options that ask for other results.")
    if "allocations" in scheme:
        scheme["allocations"] = source.read_allocations(scheme["allocations"])
    if report is not None:
        from stepwedge.inference.options import Loop
        from stepwedge.inference.randomisation.scheme import Scheme
        from stepwedge.present.report.page import checked_path

        checked_path(report)

    arguments = source.trial_arguments(options) | source.taken(options, *_MODEL)
    arguments |= loop if arguments.get("se") == "bootstrap" or not permutes else {}
    result = sw.fit(formula, data := source.read_data(file, options), **arguments)
    if smaller is not None:
        table = sw.anova(sw.fit(smaller, data, **arguments), result)
        return output.write_json({"anova": output.rows(table)}) if form == "json" else output.write_table(table, form)
    tables = _tables(result, scale, estimand, loop | scheme) | {
        "checks": partial(result.checks, options["every_check"])
    }
    permuted = result.permutation_test(level=level, **test, **loop, **scheme) if options["permutation_test"] else None
    if permuted:
        tables["permutation_test"] = partial(permuted.tidy, scale["exponentiate"])

    if form == "json":
        names = dict.fromkeys([*_ALWAYS, show or "tidy", "permutation_test" if permuted else "tidy"])
        parts = {name: output.rows(tables[name]()) for name in names}
        output.write_json(parts | {"glance": parts["glance"][0]})
    elif form == "csv" or show:
        output.write_table(
            tables[show or ("permutation_test" if permuted else "effect" if estimand else "tidy")](), form
        )
    else:
        click.echo(_summary(result, estimand, **scale))
    if form != "text" or show:
        _tell_notes(result, level, estimand)
    if permuted:
        _show_permutation(result, permuted, form, scale["exponentiate"])
    if report is not None:
        options = {"reps": 999, "seed": 0, "n_jobs": None} | loop
        result._report(
            report,
            level,
            Scheme(scheme.get("strata"), scheme.get("allocations")),
            Loop.of(**options),
            click.get_current_context().meta["typed"],
        )
        output.tell("Report", report)


def _tables(
    result: "sw.Fit", scale: dict[str, Any], estimand: dict[str, Any], loop: dict[str, Any]
) -> dict[str, Callable[[], "pd.DataFrame"]]:
    arguments = dict.fromkeys(("tidy", "time_effects", "effect_curve"), scale)
    arguments |= {
        "effect": scale | estimand,
        "influence": scale | estimand,
        "icc": {"level": scale["level"]},
        "sensitivity": scale | loop,
    }
    return {name: partial(getattr(result, name), **arguments.get(name, {})) for name in _TABLES}


def _summary(result: "sw.Fit", estimand: dict[str, Any], level: float, exponentiate: bool) -> str:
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
        ratio = exponentiate or (is_ratio(result._analysis.model) and "marginal" not in estimand)
        table = result.effect(level=level, exponentiate=ratio, **estimand)
        times = str(estimand.get("exposure", "")).strip("()").replace(",", " to")
        title = f"Effect{f' at exposure time {times}' if times else ''} ({table.attrs['measure']})"
        logged = estimand["marginal"] != "difference" if "marginal" in estimand else ratio
        opinion = second_opinion(result._analysis, level, ratio, **estimand)
        table = opinion.beneath(table) if opinion else table
        lines += ["", *text.aligned(text.estimate_rows(title, table, level, "SE of log" if logged else "SE"))]
        lines += text.bullets("To check", map(output.as_options, opinion.disagreements if opinion else ()))
    return "\n".join(lines)


def _tell_notes(result: "sw.Fit", level: float, estimand: dict[str, Any]) -> None:
    """A bare table must not hide what the summary would have said."""
    from stepwedge.diagnostics import checks
    from stepwedge.diagnostics.robustness import second_opinion
    from stepwedge.present import wording

    opinion = second_opinion(result._analysis, level, **estimand)
    for message in (*(opinion.disagreements if opinion else ()), *checks.advice(result._checks)):
        output.tell("Check", message)
    for message in checks.not_run(result._checks):
        output.tell("Not checked", message)
    for note in wording.notes(result._analysis):
        output.tell("Note", note)


def _show_permutation(result: "sw.Fit", permuted: Any, form: str, exponentiate: bool) -> None:
    from dataclasses import replace

    from stepwedge.estimands.measures import is_ratio

    if form == "text":
        table = permuted.tidy(exponentiate or is_ratio(result._analysis.model))
        click.echo(f"\n{replace(permuted, _table=table, _notes=tuple(map(output.as_options, permuted._notes)))}")
    else:
        for note in (f"{permuted._title}.", *permuted._notes):
            output.tell("Note", note)
