"""`stepwedge power`."""

import inspect
from typing import Any

import click

import stepwedge as sw
from stepwedge.cli import output, priors, source
from stepwedge.cli.plan_extras import Extras
from stepwedge.errors import StepwedgeError

_DESIGNS = (
    "stepped",
    "staircase",
    "parallel",
    "crossover",
    "concurrent",
    "replacement",
    "supplementation",
    "factorial",
)
_LAYOUT = ("before", "after", "transition_periods", "n_periods", "lag", "interventions")


def numbers(text: str) -> float | list[float]:
    try:
        values = [float(item) for item in source.items(text)]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a number, or numbers separated by commas.") from None
    return values if values[1:] else values[0]


def _effect(text: str) -> float | list[float] | dict[str, float]:
    return source.named_numbers(text) if "=" in text else numbers(text)


def _batches(text: str) -> list[list[int]]:
    return [source.whole_numbers(each) for each in text.split("/")]


def _listed(name: str, text: str) -> Any:
    return click.option(name, metavar="NUMBER,...", type=numbers, help=text)


layout_options = source.together(
    click.option(
        "--sequences",
        metavar="COUNT,...",
        type=_batches,
        required=True,
        help="The clusters in each sequence, such as 6,6,6,6; or 3,3/2,2,2 for batches that differ.",
    ),
    click.option("--starts", metavar="PERIOD,...", type=source.whole_numbers, help="When each batch begins, as 1,4."),
    click.option(
        "--design",
        type=click.Choice(_DESIGNS),
        default="stepped",
        metavar="NAME",
        help=f"{', '.join(_DESIGNS)}. The default is stepped.",
    ),
    click.option("--before", metavar="COUNT", type=int, help="Periods with all under control, or before a stair."),
    click.option("--after", metavar="COUNT", type=int, help="Extra periods with all treated, or after a stair."),
    click.option("--transition-periods", metavar="COUNT", type=int, help="Unobserved periods at each switch."),
    click.option("--n-periods", metavar="COUNT", type=int, help="The length of a parallel or crossover trial."),
    click.option("--lag", metavar="COUNT", type=int, help="Periods from one intervention to the next."),
    click.option("--interventions", metavar="NAME,...", type=source.items, help="Their names. The default is a,b."),
)
design_options = source.together(
    layout_options,
    _listed("--n", "People per cluster-period (for counts with --cv, or person-time): a number, or one per cluster."),
)
assumption_options = source.together(
    click.option("--formula", metavar="TEXT", help="The analysis. The default is the interventions plus C(period)."),
    click.option("--model", metavar="NAME", help="As for fit. The default is the one that the inputs imply."),
    click.option("--effect", metavar="NUMBER,...", type=_effect, help="On the link's scale; or NAME=NUMBER,..."),
    click.option("--ratio", metavar="NUMBER,...", type=_effect, help="In place of --effect, such as an odds ratio."),
    click.option("--treated", metavar="NUMBER,...", type=_effect, help="In place of --effect: the mean when treated."),
    click.option(
        "--variances",
        metavar="NAME=NUMBER,...",
        type=source.named_numbers,
        help="Variance components, such as cluster=9,residual=144.",
    ),
    click.option("--sd", metavar="NUMBER", type=float, help="The outcome's total standard deviation."),
    _listed("--icc", "The within-period ICC."),
    _listed("--cv", "The coefficient of variation of clusters' true means or rates, in place of --icc."),
    _listed("--cac", "The cluster autocorrelation."),
    _listed("--iac", "The individual autocorrelation, in a cohort."),
    _listed("--decay", "The share of correlation kept with each period."),
    click.option("--churn", metavar="NUMBER", type=float, help="The share of a cohort that two periods do not share."),
    click.option(
        "--subclusters", metavar="COUNT", type=int, help="In each cluster. --n is then per subcluster-period."
    ),
    click.option(
        "--recruitment", metavar="NAME", help="continuous, for a cluster effect that decays in continuous time."
    ),
    _listed("--baseline", "The mean under control, or one for each period; or ordinal categories' probabilities."),
    source.family_options,
    click.option(
        "--dispersion", metavar="NUMBER", type=float, help="A count's overdispersion, or a gamma's squared CV."
    ),
    click.option(
        "--kendall",
        metavar="WITHIN,BETWEEN",
        type=numbers,
        help="With --family cox, Kendall's tau within a period and between periods.",
    ),
    _listed("--size-cv", "The coefficient of variation of cluster sizes, which are gamma about --n."),
)
_test_options = source.together(
    click.option("--exposure", metavar="TIME[,TIME]", type=source.exposure_window, help="The time or window to test."),
    click.option("--alpha", metavar="NUMBER", type=float, help="The test's level. The default is 0.05."),
    click.option("--null", metavar="NUMBER", type=float, help="The margin, on the scale of --effect or --ratio."),
    click.option("--alternative", metavar="NAME", help="two-sided (the default); or greater or less, one-sided."),
    click.option(
        "--df", metavar="NAME", type=source.number_or_word, help="normal (the default), clusters or a number."
    ),
    click.option("--estimator", metavar="NAME", help="gls (the default), within_cluster or maximum_likelihood."),
    click.option("--prior", "priors", metavar="TEXT", multiple=True, help='Such as "time=normal(0, 0.1)".'),
    click.option("--solve", metavar="NAME", help="Find the smallest n, clusters or effect that reaches --power."),
    click.option("--power", metavar="NUMBER", type=float, help="The power to reach. The default is 0.8."),
    click.option("--direction", metavar="NAME", help="The effect to solve for is an increase or a decrease."),
    click.option("--paragraph", is_flag=True, help="Add the calculation in words, for a protocol."),
    click.option("--information", is_flag=True, help="Add what each cluster-period contributes."),
    click.option("--trim", metavar="POWER", type=float, help="Add the incomplete design that keeps this power."),
    click.option("--plot", metavar="FILE", help="Save the power curve, as .png, .pdf or .svg."),
    click.option("--against", metavar="NAME", help="Draw that curve against n or clusters."),
    click.option("--plot-design", metavar="FILE", help="Save the design's diagram, trimmed if --trim is given."),
    click.option("--plot-information", metavar="FILE", help="Save the heat map of --information."),
    output.format_option,
)


def design_of(kind: str, sequences: list[list[int]], options: dict[str, Any]) -> "sw.Design":
    """It takes the design's own options out of `options`."""
    build, layout = getattr(sw.Design, kind), source.taken(options, *_LAYOUT)
    if unused := [name for name in layout if name not in inspect.signature(build).parameters]:
        raise StepwedgeError(f"{unused[0]}= does not go with --design {kind}.")
    designs, starts = [build(each, **layout) for each in sequences], options.pop("starts")
    if starts is None:
        if len(designs) > 1:
            raise StepwedgeError("Batches need starts=, the period in which each begins.")
        return designs[0]
    return sw.Design.batched(designs * len(starts) if len(designs) == 1 else designs, starts)


@click.command(cls=output.Command)
@source.together(design_options, assumption_options, _test_options)
def power(sequences: list[list[int]], design: str, form: str, paragraph: bool, **options: Any) -> None:
    """Calculate a planned trial's power or sample size.

    A list for the effect, --icc, --cv, --cac, --iac or --decay gives a row for each combination. --formula runs Python,
    so it must be one that you trust.

    \b
    Examples:
      stepwedge power --sequences 6,6,6,6 --n 100 --effect 0.25 --sd 2 --icc 0.05 --cac 0.7
      stepwedge power --sequences 6,6,6,6 --solve n --effect 0.2 --sd 1 --icc 0.01,0.05
      stepwedge power --sequences 5,5,5 --n 40 --family binomial --link identity \\
          --baseline 0.3 --effect -0.1 --icc 0.02 --decay 0.9 --paragraph
    """
    planned = design_of(design, sequences, options)
    if paragraph and form == "csv":
        raise StepwedgeError("CSV holds only the table. Leave out --paragraph, or use --format json.")
    extras = Extras.of(options, form)
    arguments = source.taken(options, *options)
    if "priors" in arguments:
        arguments["priors"] = priors.read_priors(arguments["priors"])
    solves = {"solve", "power", "direction"} & set(arguments)
    result = (sw.sample_size if solves else sw.power)(planned, **arguments)
    tables, texts = extras.apply(result)
    if form == "json":
        parts = {name: output.rows(table) for name, table in tables.items()}
        output.write_json({"tidy": output.rows(result.tidy()), "paragraph": result.paragraph()} | parts)
    elif form == "csv":
        output.write_csv(next(iter(tables.values()), result.tidy()))
    else:
        from stepwedge.present import text

        words = [text.paragraph(each) for each in result.paragraph().split("\n\n")] if paragraph else []
        click.echo("\n\n".join([result.summary().replace("df='clusters'", "--df clusters"), *words, *texts]))
