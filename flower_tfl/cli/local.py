"""Commands that work on one machine: demo, run, precision, report, init and check.

The demo's files come last. The work of `init` is in `study_draft.py`, and that of `check` in
`check.py`.
"""

import enum
import shlex
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flower_tfl import limits
from flower_tfl.cli import (
    Full,
    NoReport,
    OutFolder,
    PolicyFile,
    StudyFile,
    check_folder,
    conclude,
    say,
    show,
)
from flower_tfl.errors import AnalysisError, InputError, warn

if TYPE_CHECKING:
    import pandas as pd

    from flower_tfl.study.plan import Study

Runtime = enum.StrEnum("Runtime", ["inprocess", "ray"])
Engine = enum.StrEnum("Engine", ["batched", "statsmodels"])
Family = enum.StrEnum("Family", ["binary", "count", "continuous", "survival"])
SiteColumn = Annotated[
    str | None, typer.Option(metavar="COL", help="The column of DATA that names the site.")
]
TargetName = Annotated[str | None, typer.Option(metavar="NAME", help="The target, in that column.")]
_TOGETHER = "--site-column and --target go together, with one data file of all sites."


def demo(
    out: OutFolder = Path("tfl-demo"), no_report: NoReport = False, full: Full = False
) -> None:
    """Analyse the RAND Health Insurance Experiment, and leave its files as a template."""

    check_folder(out)
    study, sites = write_demo(out)
    run(study, sites, out, no_report=no_report, full=full)
    say(f"To run it again: flower-tfl run {study} {' '.join(map(str, sites))} --out {out}")


SiteData = Annotated[
    list[Path],
    typer.Argument(
        metavar="TARGET SOURCE... | DATA",
        help="Each site's data file or site file, the target first; or one file of all sites.",
    ),
]


def run(
    study: StudyFile,
    data: SiteData,
    out: OutFolder,
    site_column: SiteColumn = None,
    target: TargetName = None,
    seed: Annotated[
        int, typer.Option(help="Seeds the bootstrap, in place of the sites' secrets.")
    ] = 0,
    runtime: Annotated[Runtime, typer.Option(help="How to run Flower.")] = Runtime.inprocess,
    engine: Annotated[Engine, typer.Option(help="statsmodels is for audits.")] = Engine.batched,
    policy: PolicyFile = None,
    no_report: NoReport = False,
    full: Full = False,
) -> None:
    """Run a study with every site's data on this machine."""
    from flower_tfl.runtime.simulation.simulate import simulate
    from flower_tfl.study.plan import Study
    from flower_tfl.study.settings import at

    plan = Study.load(study)
    check_folder(out)
    target, sites, shared_policy = _named_sites(plan, data, site_column, target)
    if site_column is None and len(sites) == 1 and plan.min_sources:
        raise InputError(
            f"only {data[0]} is given. Add the sources' files, or --site-column and --target."
        )
    with at(study):
        plan.check_site_names(sites)
    result = simulate(
        plan,
        sites.pop(target),
        sites,
        seed=seed,
        target_name=target,
        policy=policy or shared_policy,
        engine=engine.value,  # type: ignore[arg-type]
        runtime=runtime.value,  # type: ignore[arg-type]
    )
    result.save(out, report=not no_report)
    conclude(result, out, full)


def _named_sites(
    study: "Study", data: list[Path], site_column: str | None, target: str | None
) -> tuple[str, dict[str, object], Path | None]:
    """The target's name, each site's data, and the site file whose policy holds for all, if any."""
    from flower_tfl.data.split import split_sites
    from flower_tfl.runtime.simulation.given_sites import describe_site, name_of

    sites: dict[str, object] = {}
    if site_column is None and target is None:
        for path in data:
            name = name_of(path)
            if name in sites:
                raise InputError(
                    f"{path} and {sites[name]} have the duplicate site name {name!r}. If they are "
                    "one site, give it once; if not, rename one."
                )
            sites[name] = path
        return next(iter(sites)), sites, None
    if site_column is None or target is None or len(data) != 1:
        raise InputError(_TOGETHER)
    layout, content = describe_site("all", data[0], None)
    tables, notes = split_sites(study, content, site_column, layout, target)
    warn(*notes)
    policy_file = data[0] if layout.policy.model_fields_set else None
    return target, {**tables}, policy_file


def precision(
    study: StudyFile,
    data: SiteData,
    epsilon: Annotated[
        list[float] | None,
        typer.Option(
            min=limits.LEAST_EPSILON,
            max=limits.EPSILON,
            help="An ε to try; repeat it for more. By default 0.5, 1, 2, 4 and the study's.",
        ),
    ] = None,
    stand_in: Annotated[
        list[int] | None,
        typer.Option(
            min=1,
            metavar="PATIENTS",
            help="A source of so many patients, resampled from the target's; repeat it for more.",
        ),
    ] = None,
    site_column: SiteColumn = None,
    target: TargetName = None,
    draws: Annotated[int, typer.Option(min=1, help="Of the noise, to average over.")] = 5,
    seed: Annotated[int, typer.Option(help="Seeds the noise and the bootstrap.")] = 0,
) -> None:
    """Show how wide a private study's intervals would be at each ε. Nothing is spent."""
    from flower_tfl.results.report.approval import describe_widths
    from flower_tfl.runtime.simulation.given_sites import gather_sites, read_policy
    from flower_tfl.runtime.simulation.simulate import interval_widths, stand_ins
    from flower_tfl.study.plan import Study

    plan = Study.load(study)
    if plan.epsilon is None:
        raise InputError(f'{study}: this is for a study with exchange = "private", and an epsilon.')
    target, named, policy = _named_sites(plan, data, site_column, target)
    if len(named) == 1 and not stand_in:
        raise InputError(
            "there is no source. Add their files, or give each one's size: --stand-in."
        )
    ordered = [(target, named.pop(target)), *named.items()]
    sites = gather_sites(plan, ordered, seed, read_policy(policy))
    sites += stand_ins(sites[0], stand_in or [], seed)
    widths = interval_widths(plan, sites, epsilon or [0.5, 1, 2, 4, plan.epsilon], draws, seed)
    show(describe_widths(plan, widths, draws, bool(stand_in)))


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="An output folder.")],
) -> None:
    """Rebuild report.html and its figures from result.json."""
    from flower_tfl.results.result import Result

    destination = folder if folder.is_dir() else folder.parent
    Result.load(folder).save_report(destination)
    show(str(destination / "report.html"))


Names = Annotated[
    list[str] | None, typer.Option(metavar="COLS", help="Separated by commas, or repeated.")
]


def init(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A data file or a site file.")],
    outcome: Annotated[str, typer.Option(metavar="COL")],
    treatment: Annotated[str, typer.Option(metavar="COL")],
    covariates: Names = None,
    modifiers: Names = None,
    categorical: Names = None,
    family: Annotated[
        Family | None, typer.Option(help="By default, what the outcome looks like.")
    ] = None,
    control: Annotated[str | None, typer.Option(metavar="LEVEL", help="The control arm.")] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="- prints it.")] = Path("study.toml"),
    time: Annotated[
        str | None, typer.Option(metavar="COL", help="Follow-up time, or person-time for a rate.")
    ] = None,
    horizon: Annotated[
        float | None, typer.Option(metavar="TIME", help="For survival: the risk by this time.")
    ] = None,
    sample_weights: Annotated[str | None, typer.Option(metavar="COL")] = None,
    site_column: SiteColumn = None,
    epsilon: Annotated[
        float | None, typer.Option(help="Draft a private study, on which each site spends this.")
    ] = None,
) -> None:
    """Write a commented study file from your data, with the levels filled in.

    Without --covariates, every other usable column is one. --categorical names columns whose
    numbers are codes.
    """
    from flower_tfl.cli.study_draft import draft_study
    from flower_tfl.storage import write_file

    if out.exists():
        raise InputError(f"{out} exists already. Move it, or choose another with --out.")
    options: dict[str, str | float | None] = {
        "time": time,
        "horizon": horizon,
        "sample_weights": sample_weights,
        "epsilon": epsilon,
    }
    further_keys = {key: value for key, value in options.items() if value is not None}
    text, data_warnings = draft_study(
        data,
        outcome,
        treatment,
        covariates,
        modifiers or [],
        categorical or [],
        family,
        control,
        further_keys,
        site_column,
    )
    for warning in data_warnings:
        say(f"Check: {warning}")
    if str(out) == "-":
        show(text)
    else:
        write_file(out, text)
        sites = f" --site-column {shlex.quote(site_column)} --target NAME" if site_column else ""
        show(f"Wrote {out}. Read it through, then: flower-tfl check {out} {data}{sites}")


def check(
    study: StudyFile,
    data: Annotated[
        Path | None, typer.Argument(metavar="[DATA]", help="A data file or a site file.")
    ] = None,
    policy: PolicyFile = None,
    as_target: Annotated[bool, typer.Option("--as-target", help="Check it as the target.")] = False,
    site_column: SiteColumn = None,
    target: TargetName = None,
) -> None:
    """Tell a site what is wrong or risky, and what its policy would refuse or trim.

    Nothing is sent. STUDY may be a request file, and then tilting to the target is checked too.
    Without DATA, it tells what a site would send. With --site-column and --target, it checks every
    site in DATA.
    """
    from flower_tfl.cli.by_files import peers_in, request_to_try
    from flower_tfl.cli.check import check_network, check_site
    from flower_tfl.clients.site import Site
    from flower_tfl.results.report.approval import forecast_message
    from flower_tfl.results.report.message_text import as_lines
    from flower_tfl.runtime.simulation.given_sites import (
        describe_site,
        is_site_file,
        name_of,
        read_policy,
    )
    from flower_tfl.study.analysis import compile_analysis
    from flower_tfl.study.plan import Study

    if (site_column is None) != (target is None) or (site_column is not None and data is None):
        raise InputError(_TOGETHER)
    if as_target and target is not None:
        raise InputError("--as-target is for one site's file. Leave it out: --target names it.")
    site_file = data if data is not None and is_site_file(data) else None
    if site_file is not None:
        peers_in(site_file).check()
    request = request_to_try(study, site_file) if study.suffix.lower() == ".json" else None
    plan = Study.load(study) if request is None else request.study
    if data is None:
        forecast = as_lines(forecast_message(compile_analysis(plan), "", as_target))
        show("\n".join([f"Study fingerprint: {plan.fingerprint}", *forecast]))
        return
    settings, content = describe_site(name_of(data), data, read_policy(policy), plan)
    if site_column is not None and target is not None:
        network = check_network(plan, settings, content, site_column, target, request)
        show(network.text())
        _refuse_if_any(network.obstacles, f"the study cannot run on {data} as it is:")
    else:
        real_site = None if site_file is None else Site.load(site_file)
        site = check_site(plan, settings, content, request, as_target, real_site)
        show(site.text())
        _refuse_if_any(site.obstacles, f"{data} cannot take part as it is:")


def _refuse_if_any(obstacles: list[str], opening: str) -> None:
    if obstacles:
        raise InputError("\n  ".join([opening, *obstacles]))


# The demo's files: the RAND Health Insurance Experiment, which statsmodels ships


TARGET = 5
FREE_CARE = 11

STUDY = """\
# The RAND Health Insurance Experiment (public domain), first year, six sites.
# Does free care raise the number of doctor visits at site5, and for whom?
# Families were randomised, and the file does not identify them, so intervals are somewhat narrow.

name       = "Free care and doctor visits (RAND Health Insurance Experiment)"
outcome    = "visits"
family     = "count"            # binary | count | continuous
treatment  = "plan"
covariates = ["age", "sex", "income", "education", "diseases", "mental_health"]
modifiers  = ["sex", "age"]     # for whom does it work?
missing    = "drop"             # error | drop
exchange   = "summary"          # point estimates and covariances
adjustment = "penalised"        # ridge models: each site answers the part that it can
# To go back to the paper's GLMs, change the line above to: adjustment = "glm"
primary    = "fed_adaptive"     # or fed_bs, the paper's, which is shown beside it

[levels]                        # first: the control arm, or the reference
plan = ["cost sharing", "free"]
sex  = ["male", "female"]

[bootstrap]
replicates = 250
"""

SITE = """\
# One site's own file. It is never sent.
name = "{name}"
data = "{name}.csv"

[policy]                        # these are the defaults
min_cell = 3
min_effective_n = 10
share_outcome_model = true
"""


def rand_data() -> "pd.DataFrame":
    """The experiment's first year, from statsmodels' raw file, since its loader omits the site."""
    import numpy as np
    import pandas as pd

    path = metadata.distribution("statsmodels").locate_file(
        "statsmodels/datasets/randhie/src/randhie.csv"
    )
    try:
        rows = pd.read_csv(str(path)).query("year == 1")
    except OSError:
        raise AnalysisError(
            "this statsmodels does not ship the RAND data. Install version 0.15."
        ) from None
    return pd.DataFrame(
        {
            "site": [f"site{site:.0f}" for site in rows.site],
            "plan": np.where(rows.plan == FREE_CARE, "free", "cost sharing"),
            "visits": rows.mdvis,
            "any_spending": rows.binexp,
            "age": rows.xage,
            "sex": np.where(rows.female == 1, "female", "male"),
            "income": rows.income,
            "education": rows.educdec,
            "diseases": rows.disea,
            "mental_health": rows.mhi,
        }
    )


def write_demo(folder: Path) -> tuple[Path, list[Path]]:
    """Write the demo's files. Returns the study file, and the site files with the target's first.

    A file that has been edited is never replaced.
    """
    from flower_tfl.storage import file_errors, write_file

    files = {folder / "study.toml": STUDY}
    for name, rows in rand_data().groupby("site"):
        table = rows.drop(columns="site").to_csv(index=False, lineterminator="\n")
        files[folder / "sites" / f"{name}.csv"] = table
        files[folder / "sites" / f"{name}.toml"] = SITE.format(name=name)
    for path, text in files.items():
        with file_errors(path, "read"):
            if path.exists() and path.read_bytes() != text.encode():
                raise InputError(
                    f"{path} differs from the demo's, and would be lost. Choose another --out."
                )
    for path, text in files.items():
        write_file(path, text)
    study, *sites = [path for path in files if path.suffix == ".toml"]
    return study, sorted(sites, key=lambda path: path.stem != f"site{TARGET}")
