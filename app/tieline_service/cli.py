"""The `tieline` command: gathers the commands and turns expected failures into one sentence."""

import gc
import importlib
import io
import os
import pkgutil
import sys
from typing import Annotated

import typer

from tieline.errors import TielineError
from tieline_service import commands


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"tieline {version('tieline')}")
        raise typer.Exit


def build_app() -> typer.Typer:
    # Rich's help renderer alone would double the start-up time.
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False
    )

    @app.callback()
    def tieline(
        version: Annotated[
            bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
        ] = False,
    ) -> None:
        """Estimate the state and the boundary signals of a subnetwork."""

    for module in pkgutil.iter_modules(commands.__path__):
        if not module.name.startswith("_"):
            importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def main() -> None:
    # At the default of 700, imports spend a tenth of their time on collections that free nothing.
    gc.set_threshold(10_000)
    # The matrices are small: more BLAS threads only compete with the event loop.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # JSON and TOML are UTF-8, but Windows would write a redirected output in its own code page.
        is_chosen = sys.stdout.isatty() or "PYTHONIOENCODING" in os.environ
        # A name that the terminal's encoding lacks is escaped, not fatal.
        sys.stdout.reconfigure(encoding=None if is_chosen else "utf-8", errors="backslashreplace")
    try:
        build_app()(prog_name="tieline")
    except (TielineError, OSError) as error:
        sys.exit(f"error: {error}")
