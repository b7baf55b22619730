"""`stepwedge fit`."""

from functools import partial
from typing import Any

import click

import stepwedge as sw
from stepwedge.cli import analysis, missing, output, priors, questions, source
from stepwedge.errors import StepwedgeError, proportion

_single_fit_options = source.together(
    priors.prior_option,
    click.option("--all", "every_check", is_flag=True, help="With --show checks, list every check and its status."),
    click.option("--anova", metavar="FORMULA", help="Print the likelihood-ratio test of this smaller model instead."),
)
_loop_options = source.together(
    click.option("--permutation-test", is_flag=True, help="Also test by reassigning sequences among the clusters."),
    click.option("--statistic", metavar="NAME", help="What is permuted: wald (the default), estimate or score."),
    analysis.scheme_options,
    click.option(
        "--null",
        metavar="NUMBER",
        type=analysis.number_or_named,
        help="The effect to test, or NAME=NUMBER,... for several.",
    ),
    click.option("--conf-int", is_flag=True, default=None, help="Invert the permutation test for an interval."),
    analysis.loop_options,
)


@click.command(cls=output.Command)
@click.argument("file")
@click.argument("formula")
@source.together(source.trial_options, analysis.model_options, analysis.result_options(*analysis.FIT_TABLES))
@source.together(_single_fit_options, _loop_options, missing.impute_options, source.file_options)
def fit(file: str, formula: str, form: str, show: str | None, report: str | None, **options: Any) -> None:
    """Fit a model to the trial in FILE.

    FILE is text (also zipped), Excel, OpenDocument, Stata, SPSS, SAS, R or Parquet, or - for standard input.
    FORMULA runs Python, so it must be one that you trust.

    \b
    Examples:
      stepwedge fit trial.csv "y ~ treatment + C(period)" --model nested_exchangeable
      stepwedge fit trial.csv "y ~ treatment + C(period)" --permutation-test --seed 1
      stepwedge fit trial.csv "y ~ treatment + C(period)" --format csv --show effect
      stepwedge fit trial.csv "y ~ treatment + C(period)" --impute 20 --auxiliary age --seed 1
      stepwedge fit trial.csv "y ~ treatment + C(period)" --method bayes --prior "treatment=normal(0, 5)"
      stepwedge fit wards.xlsx "cbind(events, n - events) ~ arm + C(month)" \\
          --cluster ward --period month --treatment arm --report wards.html
    """
    if imputing := missing.imputing_of(options):
        return missing.impute_and_pool(file, formula, form, show, report, imputing, options)
    level = proportion("level", options["level"])
    scale = {"level": level, "exponentiate": options["exponentiate"]}
    estimand = analysis.estimand_of(options)
    loop, scheme = source.taken(options, "reps", "seed", "n_jobs"), analysis.scheme_of(options)
    test = source.taken(options, "statistic", "null", "conf_int")
    permutes = options["permutation_test"] or bool(report) or show == "sensitivity"
    if unused := [*(() if options["permutation_test"] else test), *(() if permutes else scheme)]:
        raise StepwedgeError(f"{unused[0]}= goes with --permutation-test.")
    if form == "csv" and show and options["permutation_test"]:
        raise StepwedgeError("CSV holds one table. Leave out --show or --permutation-test, or use --format json.")
    if options["every_check"] and show != "checks":
        raise StepwedgeError("--all goes with --show checks.")
    if (smaller := options["anova"]) is not None and (show or permutes or estimand or options["paragraph"]):
        raise StepwedgeError("--anova prints one test. Leave out the options that ask for other results.")
    has_more = options["permutation_test"] or smaller is not None or options["paragraph"]
    asked = questions.question_of(options, estimand, show, report, has_more=has_more)
    analysis.check_report(report, options)

    arguments = source.trial_arguments(options) | source.taken(options, *analysis.MODEL)
    draws = arguments.get("se") == "bootstrap" or arguments.get("method") == "bayes"
    arguments |= loop if draws or not permutes else {}
    arguments |= {"priors": priors.read_priors(options["priors"])} if options["priors"] else {}
    result = sw.fit(formula, data := source.read_data(file, options), **arguments)
    if smaller is not None:
        table = sw.anova(sw.fit(smaller, data, **arguments), result)
        return output.write_json({"anova": output.rows(table)}) if form == "json" else output.write_table(table, form)
    if asked:
        questions.print_answer(result, asked, form, show, scale, estimand)
        analysis.tell_notes(result, level, {})
    else:
        tables = analysis.tables_of(result, scale, estimand, loop | scheme)
        tables["checks"] = partial(result.checks, options["every_check"])
        permuted = options["permutation_test"] and result.permutation_test(level=level, **test, **loop, **scheme)
        if permuted:
            tables["permutation_test"] = partial(permuted.tidy, scale["exponentiate"])
        analysis.print_result(result, form, show, scale, estimand, tables, options["paragraph"])
        if permuted:
            _show_permutation(result, permuted, form, scale["exponentiate"])
    if report is not None:
        reported = analysis.reported(scale, estimand)
        analysis.write_report(
            result, analysis.request_of(report, data, options, reported, asked.get("by"), scheme, loop)
        )


def _show_permutation(result: "sw.Fit", permuted: Any, form: str, exponentiate: bool) -> None:
    from dataclasses import replace

    from stepwedge.estimands.measures import exponentiated_measure, is_ratio

    if form == "text":
        if exponentiate or is_ratio(result._analysis.model):
            scale = f"Effect ({exponentiated_measure(result._analysis.model)})"
            permuted = replace(permuted, _table=permuted.tidy(True), _scale=scale)
        click.echo(f"\n{replace(permuted, _notes=tuple(map(output.as_options, permuted._notes)))}")
    else:
        for note in (f"{permuted._title}.", *permuted._notes):
            output.tell("Note", note)
