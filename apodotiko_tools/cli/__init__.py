"""The `apodotiko` command. Heavy imports wait inside the commands, so that `--help` is instant."""

import atexit
import gc
import io
import signal
import sys
from typing import Annotated

import typer
import typer.core

from apodotiko import __version__
from apodotiko.errors import ApodotikoError, InputError
from apodotiko.plugins import install_hint
from apodotiko_tools.cli import cluster, describe, gateway, helper, laptop, models, research, site

# With rich installed, typer 0.20 escapes brackets for it even in plain help.
typer.core.HAS_RICH = False
app = typer.Typer(
    help="Serverless federated learning on uneven hardware.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for module in (laptop, describe, models, research, cluster, gateway, site, helper):
    app.add_typer(module.commands)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"apodotiko {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def _skip_last_collection() -> None:
    if "triton" not in sys.modules:  # It would print all that is left of it.
        gc.freeze()


def main() -> None:
    """Exits with 2 for wrong input, 1 for any other failure, and 130 after Ctrl-C."""
    # A shell's background job ignores Ctrl-C. There, SIGTERM must keep its default, or nothing would stop it.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Users' names outlast a terminal that lacks them.
    # Searching what the imports made, as they run and again at the exit, takes an eighth of a short command's time.
    gc.set_threshold(20_000)
    atexit.register(_skip_last_collection)
    try:
        app()
    except ApodotikoError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except ModuleNotFoundError as error:
        sys.exit(f"error: {install_hint(error)}")
    except OSError as error:
        sys.exit(f"error: {error.filename or 'the system'}: {error.strerror or error}")
