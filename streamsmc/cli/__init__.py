"""The command line. A module NAME.py here that defines a click command NAME is a subcommand."""

import difflib
import importlib
import pkgutil
import sys
import warnings
from typing import Any

import click
from numba.core import event

from streamsmc.cli._compiling import CompileProgress
from streamsmc.core.reliability import AccuracyWarning


class _Failure(click.ClickException):
    def __init__(self, message: str, exit_code: int = 1) -> None:
        super().__init__(message)
        self.exit_code = exit_code  # type: ignore[misc]


class _Commands(click.Group):
    """Imports only the command that runs, and reports a user's mistake without a traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(m.name for m in pkgutil.iter_modules(__path__) if m.name[0] != "_")

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        names = self.list_commands(ctx)
        if cmd_name in names:
            return getattr(importlib.import_module(f"{__name__}.{cmd_name}"), cmd_name, None)
        if ctx.resilient_parsing:
            return None
        close = difflib.get_close_matches(cmd_name, names, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"
        raise click.UsageError(f"there is no command {cmd_name!r}; {hint}", ctx)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # As in `streamsmc smooth FILE | head`; click exits quietly.
        except click.UsageError as error:
            path = (error.ctx or ctx).command_path
            message = " ".join(error.format_message().split())
            raise _Failure(f"{message}\nSee '{path} --help'.", error.exit_code) from error
        except OSError as error:
            named = error.filename is not None and error.strerror
            message = f"{error.filename}: {error.strerror}" if named else str(error)
            raise _Failure(message) from error
        except MemoryError as error:
            raise _Failure("out of memory; try a shorter lag or fewer particles") from error
        except ValueError as error:
            raise _Failure(str(error)) from error


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """One line, without the place in the code, which means nothing to a command's user."""
    click.echo(f"Warning: {' '.join(str(message).split())}", err=True)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="streamsmc")
@click.pass_context
def main(context: click.Context) -> None:
    """Online particle smoothing, for files and MQTT feeds.

    Results go to standard output, and notes and errors to standard error. The exit status is 0 for
    success, 2 for a wrong flag and 1 for any other failure.
    """
    context.with_resource(warnings.catch_warnings())
    warnings.showwarning = _show_warning
    warnings.simplefilter("default", AccuracyWarning)
    if sys.stderr.isatty() and context.invoked_subcommand not in ("demo", "run"):  # Those say so.
        context.with_resource(event.install_listener("numba:compile", CompileProgress()))
