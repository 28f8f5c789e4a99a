"""The ``rtdecode`` command. Each subcommand is a module here with a typer ``app``."""

import signal
import sys
from importlib import import_module
from typing import Annotated

import typer

from rtdecode import __version__
from rtdecode.errors import InputError

COMMANDS = (
    "demo",
    "inspect",
    "calibrate",
    "decode",
    "drive",
    "run",
    "view",
    "record",
    "export",
    "output",
    "swap",
    "recalibrate",
    "rig",
    "characterize",
    "bench",
    "keys",
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"rtdecode {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Decode a stimulus from spikes, in real time. Start with: rtdecode demo"""


def build(arguments: list[str]) -> typer.Typer:
    """The application, with only the command that ``arguments`` name loaded, to start quickly."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_root)
    for name in arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS:
        app.add_typer(import_module(f"rtdecode.cli.{name}").app)
    return app


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        # A Windows pipe may use a code page without R², µ or a user's unit names.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # A request to stop unwinds like Ctrl-C, so that files close and outputs go to their safe value.
    for name in ("SIGTERM", "SIGBREAK", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) is signal.SIG_DFL:
            signal.signal(getattr(signal, name), signal.default_int_handler)
    try:
        build(arguments)(args=arguments, prog_name="rtdecode")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
