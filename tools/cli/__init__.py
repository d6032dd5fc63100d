"""The `wingstream` command. Each subcommand imports what it needs, so that `--help` is quick."""

import gc
import io
import sys
from typing import Annotated

import typer
from typer.core import TyperOption

from stream.errors import InputError, RunError, warn
from tools.cli import geometry, models, results, rigs, running, survey

# Typer names each option's Python type in the help, which tells a user nothing about a switch.
if hasattr(TyperOption, "display_type_rich"):
    _type_name = TyperOption.display_type_rich
    TyperOption.display_type_rich = lambda self, ctx: "" if self.is_flag else _type_name(self, ctx)  # type: ignore[method-assign]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
for part in (survey, running, results, rigs, geometry, models):
    app.add_typer(part.app)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        from nodes.shared.shipped import CONFIGS

        print(f"Wingstream {version('wingstream')}; its example rigs and species are in {CONFIGS}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version, and where the examples are.")
    ] = False,
) -> None:
    """Live 3D tracks, wingbeats and poses of flying animals."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit the terminal's code page.
    gc.set_threshold(50_000)  # Imports make little garbage, and looking for it slows the start.
    try:
        sys.exit(app(standalone_mode=False))
    except InputError as error:
        warn(str(error))
        sys.exit(2)
    except RunError as error:
        print(*getattr(error, "__notes__", []), sep="\n", end="", file=sys.stderr)
        warn(str(error))
        sys.exit(1)
    except typer.Abort:
        sys.exit(1)
    except Exception as error:
        if not hasattr(error, "format_message"):  # Typer's errors of usage have no public class.
            raise
        if message := error.format_message():
            warn(f"{message.replace('Value error, ', '').rstrip('.')}; see --help")
        sys.exit(2)
