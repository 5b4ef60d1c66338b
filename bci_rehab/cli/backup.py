"""``bci-rehab backup`` and ``restore``."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from bci_rehab.cli import options as o
from bci_rehab.cli import terminal
from bci_rehab.storage.workspace import Workspace


def backup(
    file: Annotated[Path | None, Argument(help="A new .zip. Default: in backups/.")] = None,
    root: o.Root = o.HERE,
    as_json: o.Json = False,
) -> None:
    """Save the whole workspace in one file. It holds patients' data and is not encrypted."""
    from bci_rehab.storage.housekeeping import back_up

    path = back_up(Workspace(root), file, terminal.ProgressBar())
    terminal.report({"backup": str(path)}, as_json, f"Wrote {path}")


def restore(file: Path, root: o.Root = o.HERE, as_json: o.Json = False) -> None:
    """Restore a backup into a workspace that has no patients."""
    from bci_rehab.storage.housekeeping import restore

    count = restore(Workspace(root), file)
    terminal.report({"patients": count}, as_json, f"Restored {count} patients.")
