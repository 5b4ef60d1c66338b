"""``bci-rehab console``."""

from bci_rehab.cli import options as o


def console(
    port: o.WebPort = 0,
    browser: o.Browser = True,
    headless: o.Headless = False,
    root: o.Root = o.HERE,
) -> None:
    """Start the therapist's web page on this computer, and print its address."""
    from bci_rehab.console.server import serve
    from bci_rehab.storage.workspace import Workspace

    serve(Workspace(root), port, browser, headless)
