"""The list of commands, and the entry point that turns errors into exit statuses."""

import os
import shlex
import signal
import sys
import warnings
from importlib import metadata
from typing import Any, NoReturn, get_type_hints

import typer
import typer.core

from flower_tfl import _offline
from flower_tfl._version import __version__
from flower_tfl.cli import by_files, deploy, local, reviewing, say
from flower_tfl.cli import deploy as hub_upkeep
from flower_tfl.errors import AnalysisError, InputError, TFLError, TFLWarning

_PLAIN: dict[str, Any] = {
    "add_completion": False,
    "no_args_is_help": True,
    "rich_markup_mode": None,
    "pretty_exceptions_enable": False,  # its tracebacks would show local variables
}


class _Command(typer.core.TyperCommand):
    """Mends Typer 0.20's plain help: it escapes brackets, and Click 8.5 wipes arguments' help."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        typer.core.HAS_RICH = False
        hints = get_type_hints(self.callback, include_extras=True)
        for parameter in self.params:
            if isinstance(parameter, typer.core.TyperArgument):
                parameter.help = hints[str(parameter.name)].__metadata__[0].help
        super().format_help(ctx, formatter)

    def format_arguments(self, ctx: Any, formatter: Any) -> None:
        """Typer lists them already."""


class _App(typer.Typer):
    def command(self, *names: Any, **options: Any) -> Any:
        return super().command(*names, cls=_Command, **options)


app = _App(**_PLAIN)
for command in (local.demo, local.init, local.check, local.run, local.precision, local.report):
    app.command()(command)
for step in (by_files.request, by_files.respond, by_files.combine, by_files.inspect, deploy.launch):
    app.command()(step)

hub = _App(help="Set up and run the hub that sites connect to.", **_PLAIN)
hub.command("init")(deploy.hub_init)
hub.command("add")(deploy.hub_add)
hub.command("remove")(deploy.hub_remove)
hub.command("start")(deploy.hub_start)
hub.command("status")(hub_upkeep.hub_status)
hub.command("renew")(hub_upkeep.hub_renew)
app.add_typer(hub, name="hub")

site = _App(help="Set up and run a site's node.", **_PLAIN)
site.command("key")(deploy.site_key)
site.command("peers")(deploy.site_peers)
site.command("start")(deploy.site_start)
site.command("review")(reviewing.site_review)
site.command("budget")(reviewing.site_budget)
site.command("recover")(reviewing.site_recover)
app.add_typer(site, name="site")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"flower-tfl {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, help="Show the version."
    ),
) -> None:
    """For whom does a treatment work at one site? Ask other sites, with no row leaving them.

    Exit status: 0 done, 2 bad input, 3 the analysis could not be completed.
    """


def _interrupt(*_: object) -> NoReturn:
    raise KeyboardInterrupt


def _check_typer() -> None:
    """Raise InputError for an old Typer with a Click whose arguments it misreads.

    Flower's own bounds let pip install such a pair.
    """
    typer_version = _minor(typer.__version__)
    if typer_version >= (0, 18):
        return
    click = metadata.version("click")
    first_unfit_click = (8, 2) if typer_version < (0, 16) else (8, 3)
    if _minor(click) >= first_unfit_click:
        raise InputError(
            f"Typer {typer.__version__} does not work with Click {click}. Run:\n"
            f'  {shlex.quote(sys.executable)} -m pip install "click<8.2"'
        )


def _minor(version: str) -> tuple[int, ...]:
    """(8, 2) for version 8.2.1."""
    return tuple(map(int, version.split(".")[:2]))


def main() -> None:
    """Run a command. An error of ours ends it with a message, and never with a traceback."""
    os.environ.update(_offline.FLOWER)
    signal.signal(signal.SIGTERM, _interrupt)  # so that child processes are ended too
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, _interrupt)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(action="always", category=TFLWarning):
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        try:
            _check_typer()
            app(prog_name="flower-tfl")
        except TFLError as error:
            say(f"Error: {error}")
            sys.exit(error.exit_status)
        except MemoryError:
            say("Error: out of memory. Use smaller models, or a larger machine.")
            sys.exit(AnalysisError.exit_status)
