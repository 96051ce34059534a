"""The `manyflow` command: its subcommands, and how errors end it."""

import gc
import io
import sys
import traceback
from typing import Annotated

import typer

import manyflow
from manyflow.cli import helping, inspecting, planning, ranks, solving, sweeping
from manyflow.cli.solving import BAD_INPUT, INTERRUPTED, NOT_FOUND
from manyflow.errors import InputError, ManyflowError, UnsupportedError

app = typer.Typer(
    cls=helping.Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
)
for command in (
    solving.solve,
    solving.bound,
    solving.compare,
    sweeping.sweep,
    planning.tolls,
    planning.projects,
    planning.estimate,
    inspecting.info,
    inspecting.check,
    inspecting.export,
):
    app.command(cls=helping.Command)(command)


@app.command("compile", cls=helping.Command)
def compile_kernels(
    families: Annotated[
        list[str] | None,
        typer.Argument(metavar="[FAMILY]...", help="Such as routing or design. By default all."),
    ] = None,
) -> None:
    """Compile the kernels now, for an image or CI, so that no later run waits for them."""
    print(f"Compiled {manyflow.compile_kernels(*families or ())} functions. The rest were ready.")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"manyflow {manyflow.__version__}")
        raise typer.Exit


@app.callback(
    help=f"Multicommodity flow, solved with a certificate. For example:\n{helping.EXAMPLES}"
)
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """The flags that come before any command."""


def main() -> None:
    # Importing Numba makes objects by the hundred thousand, and none of them is garbage.
    gc.set_threshold(100_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may be beyond the locale.
    if not ranks.is_first():
        if sys.argv[1:2] != ["solve"]:
            sys.exit(0)  # Only `solve` has work for several ranks.
        ranks.keep_quiet()
    try:
        app(prog_name="manyflow")
    except ManyflowError as error:
        is_input = isinstance(error, InputError | UnsupportedError)
        ranks.fail(str(error), BAD_INPUT if is_input else NOT_FOUND)
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)  # They hold what filled the memory.
        detail = " ".join(str(error).split())
        ranks.fail(f"out of memory: {detail}" if detail else "out of memory", NOT_FOUND)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except Exception:
        if ranks.launched() > 1:  # The other ranks would wait for this one for ever.
            ranks.fail(traceback.format_exc(), NOT_FOUND)
        raise
    finally:
        gc.freeze()  # Spares the collector a last walk over them on the way out.
