"""The ``bci-rehab`` command. Each file here parses, calls a workflow and prints.

Commands import their workflows when they run, so that ``--help`` is quick.
"""

import io
import os
import sys

import typer

from bci_rehab import __version__
from bci_rehab.cli import (
    assess,
    calibrate,
    cohort,
    demo,
    doctor,
    evaluate,
    export,
    find_current,
    inspect,
    network,
    patient,
    replay,
    review,
    score,
    simulate,
    train,
)
from bci_rehab.errors import RehabError

_MANY_VALUES = ("--from", "--others")

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(demo.demo)
app.add_typer(patient.app, name="patient")
app.command()(find_current.find_current)
app.command()(calibrate.calibrate)
app.command()(train.train)
app.command()(assess.assess)
app.command()(evaluate.evaluate)
app.command()(inspect.inspect)
app.command()(network.network)
app.command()(review.review)
app.add_typer(score.app, name="score")
app.add_typer(cohort.app, name="cohort")
app.command()(export.export)
app.command()(replay.replay)
app.command()(simulate.simulate)
app.command()(doctor.doctor)


def _version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _about(
    version: bool = typer.Option(False, "--version", callback=_version, is_eager=True),
) -> None:
    """Stroke rehabilitation with a brain-computer interface and FES."""


def _spread(args: list[str]) -> list[str]:
    """Turn ``--from a b`` into ``--from a --from b``, which is all that Typer parses."""
    out: list[str] = []
    for arg in args:
        if len(out) >= 2 and out[-2] in _MANY_VALUES and not arg.startswith("-"):
            out.append(out[-2])
        out.append(arg)
    return out


def main(args: list[str] | None = None) -> None:
    """Run a command. Set ``BCI_REHAB_DEBUG=1`` to see the traceback of a failure."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(_spread(sys.argv[1:] if args is None else args), prog_name="bci-rehab")
    except Exception as error:
        if os.environ.get("BCI_REHAB_DEBUG"):
            raise
        sys.exit(f"Error: {_explain(error)}")


def _explain(error: Exception) -> str:
    if isinstance(error, RehabError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error}. Check the path, its permissions and the disk's free space."
    return (
        f"bci-rehab failed unexpectedly ({type(error).__name__}: {error}). "
        "Run it again with BCI_REHAB_DEBUG=1, and report what that prints."
    )
