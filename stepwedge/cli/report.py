"""`stepwedge report`: several outcomes, from one file to one report."""

from typing import Any

import click

import stepwedge as sw
from stepwedge.cli import analysis, missing, output, priors, source
from stepwedge.errors import StepwedgeError, collected_warnings, warn

_own_options = source.together(
    analysis.model_options,
    priors.prior_option,
    missing.impute_options,
    analysis.estimand_options,
    click.option("--exponentiate", is_flag=True, help="Read --margin as a ratio."),
    click.option("--by", metavar="COLUMN", multiple=True, help="The column of some subgroups. May repeat."),
    source.size_option,
)
_OWN = _own_options(click.Command("outcome"))  # holds the options that an outcome may have for itself


class _Command(output.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """A model's option that follows an --outcome is set aside for that outcome. Any other stays where it is."""
        lengths = {name: _length(each) for each in self.params for name in (*each.opts, *each.secondary_opts)}
        own_names = {name for each in _OWN.params for name in (*each.opts, *each.secondary_opts)}
        shared, own, left = list[str](), list[list[str]](), list(args)
        while left:
            name, has_value, _ = left[0].partition("=")
            count = 1 + max(lengths.get(name, 0) - bool(has_value), 0)
            own += [[]] if name == "--outcome" else []
            (own[-1] if own and name in own_names else shared).extend(left[:count])
            left = left[count:]
        rest = super().parse_args(ctx, shared)
        ctx.meta["typed"], ctx.meta["own"] = output.typed(self, args), [_given(words, ctx) for words in own]
        return rest


def _length(parameter: click.Parameter) -> int:
    return parameter.nargs if isinstance(parameter, click.Option) and not parameter.is_flag else 0


def _given(words: list[str], parent: click.Context) -> dict[str, Any]:
    context, typed = _OWN.make_context("--outcome", words, parent), click.core.ParameterSource.COMMANDLINE
    return {name: value for name, value in context.params.items() if context.get_parameter_source(name) == typed}


@click.command(cls=_Command)
@click.argument("file")
@click.argument("path", metavar="REPORT")
@click.option("--outcome", metavar="NAME FORMULA", nargs=2, multiple=True, required=True, help="May repeat.")
@analysis.paper_options
@click.option("--level", metavar="NUMBER", default=0.95, help="The confidence level. The default is 0.95.")
@source.together(source.layout_options, _own_options, analysis.scheme_options, analysis.loop_options)
@source.together(output.format_option, source.file_options)
def report(file: str, path: str, outcome: tuple[tuple[str, str], ...], form: str, **options: Any) -> None:
    """Fit several outcomes in FILE, write one REPORT on them, and print their table.

    REPORT ends in .html, .docx or .tex. The options from --model to --size are for the --outcome that they follow, or
    for all outcomes if they come before the first. A FORMULA runs Python, so it must be one that you trust.

    \b
    Example:
      stepwedge report trial.csv paper.docx --baseline age,sex --model nested_exchangeable --se cr2 \\
          --outcome "Systolic pressure" "y ~ treatment * sex + C(period)" --by sex \\
          --outcome "Below 140" "I(y < 140) ~ treatment + C(period)" --family binomial
    """
    from stepwedge.present.report.formats.saving import checked_path
    from stepwedge.results.paper import naming, write_report

    checked_path(path)
    if len(formulas := dict(outcome)) < len(outcome):
        raise StepwedgeError("Two outcomes have the same name. Give each --outcome its own.")
    shared = {str(each.name): options.pop(str(each.name)) for each in _OWN.params}
    own = dict(zip(formulas, click.get_current_context().meta["own"]))
    scheme, loop = analysis.scheme_of(options), source.taken(options, "reps", "seed", "n_jobs")
    layout = _layout(options)
    data, fits, asked = source.read_data(file, options), {}, dict[str, dict[str, Any]]()
    for name, formula in formulas.items():
        mine = shared | own[name]
        asked[name] = source.taken(mine, "exposure", "marginal", "at", "margin", "alternative")
        asked[name] |= {"exponentiate": True} if mine["exponentiate"] else {}
        with naming(name), collected_warnings() as said:
            fits[name] = _fitted(formula, data, layout, loop, mine)
        for message in said:
            warn(f"For {name!r}: {message}")
    if shared["by"] and any("by" in each for each in own.values()):
        raise StepwedgeError("Give --by before the first --outcome, or after those that it is for, and not both.")
    by = list(shared["by"]) or {name: list(each["by"]) for name, each in own.items() if "by" in each} or None
    estimand = _by_argument(asked, fits, own)
    _print(write_report(fits, analysis.request_of(path, data, options, estimand, by, scheme, loop)), form)
    output.tell("Report", path)


def _by_argument(asked: dict[str, dict[str, Any]], fits: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """`sw.report`'s arguments, each a dict by outcome. One that is for all goes to those that it applies to."""
    from stepwedge.results.paper import APPLIES

    able = {
        option: [name for name, fit in fits.items() if applies(fit._analysis)] for option, applies in APPLIES.items()
    }
    estimand = dict[str, Any]()
    for name, options in asked.items():
        for option, value in options.items():
            if option in own[name] or name in (able.get(option) or fits):
                estimand.setdefault("null" if option == "margin" else option, {})[name] = value
    return estimand


def _layout(options: dict[str, Any]) -> dict[str, Any]:
    options["size"] = None  # each outcome has its own
    return source.trial_arguments(options)


def _fitted(formula: str, data: Any, layout: dict[str, Any], loop: dict[str, Any], options: dict[str, Any]) -> Any:
    arguments = layout | source.taken(options, "size", *analysis.MODEL)
    arguments |= {"priors": priors.read_priors(options["priors"])} if options["priors"] else {}
    is_bayes = arguments.get("method") == "bayes"
    if is_bayes or arguments.get("se") == "bootstrap":
        arguments |= {name: value for name, value in loop.items() if not (is_bayes and name == "n_jobs")}
    if imputing := missing.imputing_of(options):
        missing.require_estimates(arguments.get("method"))
        tables = missing.imputed(formula, data, arguments, imputing, loop.get("seed"))
        return sw.pool([sw.fit(formula, table, **arguments) for table in tables])
    return sw.fit(formula, data, **arguments)


def _print(outcomes: Any, form: str) -> None:
    """As text, each outcome's columns stand one below another, since a row is too wide for a terminal."""
    from stepwedge.present import text
    from stepwedge.results.paper import as_numbers, as_text

    if form == "json":
        output.write_json({"table": output.rows(as_numbers(outcomes))})
    elif form == "csv":
        output.write_csv(as_numbers(outcomes))
    else:
        table = as_text(outcomes)
        width = max(map(len, table.columns))
        for name, *cells in table.itertuples(index=False):
            lines = (text.paragraph(cell, f"  {heading:{width}}  ") for heading, cell in zip(table.columns[1:], cells))
            click.echo("\n".join([name, *lines]))
    for outcome in outcomes:
        if note := outcome.table.note[0]:
            output.tell("Note", f"For {outcome.name!r}: {note}")
