"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option, Typer

from mdpopt.cli.options import ModelPath, Options, with_options
from mdpopt.cli.output import deliver, print_json, tell_notices
from mdpopt.errors import ModelError
from mdpopt.monitor import collect_notices, without_readings

app = Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def command(example: str) -> Any:
    return app.command(epilog=f"\b\nExample:\n  mdpopt {example}")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"mdpopt {version('mdpopt')}")
        raise Exit


@app.callback()
def mdpopt(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
    debug: Annotated[bool, Option("--debug", hidden=True)] = False,
) -> None:
    """Solve Markov decision processes as linear programs, and check every answer.

    To begin, run `mdpopt examples bridge` and then `mdpopt solve bridge.toml`.
    """


@command("solve group.toml --set budget_cap=2500 --set risk_limit=0.08 --solver highs")
@with_options()
def solve(model: ModelPath, options: Options) -> None:
    """Find the optimal policy, with its certificate."""
    deliver(options, lambda: options.load(model).solve(**options.settings()))


@command("evaluate group.toml --policy aggregation")
@with_options()
def evaluate(
    model: ModelPath,
    policy: Annotated[str, Option(help="A stored policy, or a [[policies]] entry's name.")],
    options: Options,
) -> None:
    """Give the figures of one policy, and the limits that it breaks."""
    deliver(options, lambda: options.load(model).evaluate(policy, **options.settings()))


@command("compare pavement.toml --report compare.html")
@with_options()
def compare(model: ModelPath, options: Options) -> None:
    """Set the optimum beside every [[policies]] entry."""
    from mdpopt import api

    deliver(options, lambda: api.compare(options.load(model), **options.settings()))


@command("frontier group.toml --set facilities=8 --weights 0,0.001,1")
@with_options()
def frontier(
    model: ModelPath,
    weights: Annotated[
        str | None, Option(metavar="0,1e-4,1", help="The variance weights to solve for.")
    ] = None,
    metric: Annotated[
        str | None, Option(help="Trace the objective against an upper limit on this instead.")
    ] = None,
    tolerance: Annotated[
        float | None, Option(help="With --metric, the error allowed between corners; 1e-4.")
    ] = None,
    *,
    options: Options,
) -> None:
    """Trace the mean of the bill against its variance, or the objective against a limit."""
    from mdpopt import api

    try:
        listed = None if weights is None else [float(each) for each in weights.split(",")]
    except ValueError:
        raise ModelError(f"--weights takes numbers with commas between, not {weights!r}.") from None
    deliver(
        options,
        lambda: api.frontier(
            options.load(model), listed, metric=metric, tolerance=tolerance, **options.settings()
        ),
    )


@command("plan group.toml --survey 2,12,4,2")
@with_options()
def plan(
    model: ModelPath,
    survey: Annotated[str, Option(metavar="FILE", help="Today's grades: a table, or a state.")],
    policy: Annotated[str | None, Option(help="Follow this policy, not the optimum.")] = None,
    year: Annotated[int | None, Option(help="For a fleet, the year of the survey.")] = None,
    *,
    options: Options,
) -> None:
    """Say what to repair and close this period, and what it costs."""
    from mdpopt import api

    deliver(
        options,
        lambda: api.plan(options.load(model), survey, policy, year=year, **options.settings()),
    )


@command("simulate group.toml --periods 30 --runs 500")
@with_options()
def simulate(
    model: ModelPath,
    policy: Annotated[str | None, Option(help="Follow this policy, not the optimum.")] = None,
    periods: Annotated[int | None, Option(help="The length of each run; default 100.")] = None,
    runs: Annotated[int, Option(help="How many runs to draw.")] = 200,
    *,
    options: Options,
) -> None:
    """Draw sample paths, and give each metric's mean and quantiles by period."""
    from mdpopt.core.settings import Settings

    settings = Settings(**options.settings())
    deliver(options, lambda: options.load(model).paths(policy, periods, runs, settings))


@command("sweep group.toml --vary risk_limit=0.06,0.08 --vary method=lp,pi")
@with_options()
def sweep(
    model: ModelPath,
    vary: Annotated[
        list[str],
        Option(metavar="KEY=1,2,5|LOW:HIGH:COUNT", help="A key, solver or method, and its values."),
    ],
    workers: Annotated[int, Option(help="Run in this many local processes.")] = 1,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on Dask.")] = None,
    *,
    options: Options,
) -> None:
    """Solve once for each combination of values. With --out, a second run resumes."""
    from mdpopt import api
    from mdpopt.files.documents import split_assignment

    axes = dict(split_assignment(text, "--vary") for text in vary)
    if len(axes) < len(vary):
        raise ModelError("--vary names a key twice.")
    deliver(
        options,
        lambda: api.sweep(
            model, axes, overrides=options.parsed_overrides(), out=options.out, workers=workers,
            scheduler=scheduler, **options.settings(),
        ),
        per_run=True,
    )  # fmt: skip


@command("fit inspections.csv --out fitted")
@with_options("json", "out", "report", "explain", "debug")
def fit(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="The inspection records.")],
    asset: Annotated[
        list[str] | None, Option("--id", metavar="COLUMN", help="Names the asset; repeatable.")
    ] = None,
    time: Annotated[str, Option(metavar="COLUMN", help="A number or a date.")] = "time",
    grade: Annotated[str, Option(metavar="COLUMN", help="The rating.")] = "grade",
    by: Annotated[str | None, Option(metavar="COLUMN", help="Fit each class too.")] = None,
    quantity: Annotated[str | None, Option(metavar="COLUMN", help="Sizes for the stock.")] = None,
    best: Annotated[int | None, Option(help="The best rating; default 1.")] = None,
    worst: Annotated[int | None, Option(help="The worst rating; default the last seen.")] = None,
    ratings: Annotated[
        str | None,
        Option("--map", metavar="A=1,60..80=2,C=3|4", help="The grades of each rating or range."),
    ] = None,
    date_format: Annotated[str | None, Option(help="Such as %d/%m/%Y.")] = None,
    wide: Annotated[bool, Option("--wide", help="A column for each year or date.")] = False,
    times: Annotated[str | None, Option(metavar="2022,2023", help="The time of each file.")] = None,
    nbi: Annotated[bool, Option("--nbi", help="Read US National Bridge Inventory files.")] = False,
    component: Annotated[
        str, Option(help="With --nbi: deck, superstructure, substructure, culvert, or all.")
    ] = "deck",
    covariate: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Such as age or log(traffic); repeatable.")
    ] = None,
    shared: Annotated[bool, Option("--shared", help="One coefficient for all grades.")] = False,
    holdout: Annotated[
        float | None, Option(metavar="SHARE", help="Also score a fit on so many unseen assets.")
    ] = None,
    *,
    options: Options,
) -> None:
    """Fit deterioration rates to inspection records."""
    from mdpopt.files.documents import parse_value, split_assignment
    from mdpopt.maintenance.fitting import api

    pairs = [split_assignment(each, "--map") for each in (ratings.split(",") if ratings else ())]
    for key, mapped in pairs:
        if dict(pairs)[key].strip() != mapped.strip():
            raise ModelError(f"--map gives {key!r} two grades.")
    deliver(
        options,
        lambda: api.fit(
            files, id=asset or "id", time=time, grade=grade, by=by, quantity=quantity, best=best,
            worst=worst, ratings={key: parse_value(text) for key, text in pairs} or None,
            date_format=date_format, wide=wide, times=None if times is None else times.split(","),
            nbi=nbi, component=component, covariates=covariate, shared=shared, holdout=holdout,
        ),
    )  # fmt: skip


@command("export bridge.toml bridge.lp")
@with_options("overrides", "max_memory", "json", "explain", "debug")
def export(
    model: ModelPath,
    file: Annotated[Path, Argument(metavar="FILE", help="A name that ends in .lp or .mps.")],
    options: Options,
) -> None:
    """Write the linear program for another solver."""
    from mdpopt.lp.export import check_suffix

    check_suffix(file)
    study = options.load(model)
    with collect_notices(*study.notices) as notices:
        lp = study.build_lp(max_memory=options.max_memory)
        lp.write(file)
    tell_notices(notices, options.explain)
    size = {"variables": lp.model.nvariables(), "constraints": lp.model.nconstraints()}
    if options.json:
        print_json({"file": str(file), **size, "notices": without_readings(notices)})
    else:
        print(
            f"Wrote {file}: {size['variables']:,} variables, {size['constraints']:,} constraints."
        )


def _print_listing(options: Options, header: tuple[str, str], items: dict[str, str | None]) -> None:
    from mdpopt.report.summary import Grid
    from mdpopt.report.terminal import print_grid

    if options.json:
        print_json(items)
    else:
        print_grid(Grid("", header, [(key, text or "not found") for key, text in items.items()]))


@command("examples group")
@with_options("json", "debug")
def examples(
    name: Annotated[str | None, Argument(help="The example to copy here.")] = None,
    *,
    options: Options,
) -> None:
    """List the shipped models, or copy one into this folder."""
    from mdpopt import shipped

    if name is None:
        _print_listing(options, ("example", "what it is"), dict(shipped.examples()))
    elif options.json:
        print_json({"files": list(map(str, shipped.copy_example(name)))})
    else:
        print(f"Wrote {', '.join(map(str, shipped.copy_example(name)))}.")


@command("solvers --json")
@with_options("json", "debug")
def solvers(options: Options) -> None:
    """List the LP solvers found on this machine."""
    from mdpopt.lp.solver import solvers as found

    _print_listing(options, ("solver", "version"), found())
