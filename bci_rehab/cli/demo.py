"""``bci-rehab demo``."""

from bci_rehab.cli import options as o
from bci_rehab.cli import terminal


def demo(
    headless: o.Headless = False,
    ability: o.Ability = 0.9,
    trials: o.Trials = None,
    root: o.Root = o.HERE,
    as_json: o.Json = False,
) -> None:
    """Calibrate and train a virtual patient, with an emulated stimulator."""
    from bci_rehab.storage.workspace import Workspace
    from bci_rehab.workflows.demo import demo

    with terminal.operator(headless) as operator:
        result = demo(Workspace(root), operator, headless, ability, trials)
    terminal.report_session(result, as_json)
