"""One driver for each kind of device. Only the guard may use them."""

from bci_rehab.stimulation.drivers.base import Driver
from bci_rehab.stimulation.drivers.rehamove3 import RehaMove3
from bci_rehab.stimulation.drivers.rehastim2 import RehaStim2
from bci_rehab.stimulation.drivers.switch import Switch
from bci_rehab.stimulation.link import Link
from bci_rehab.stimulation.profile import StimulatorProfile

__all__ = ["Driver", "make_driver"]


def make_driver(profile: StimulatorProfile, link: Link) -> Driver:
    """The driver that a profile names."""
    if profile.only_switches:
        return Switch(link, profile)
    return RehaStim2(link) if profile.driver == "rehastim2" else RehaMove3(link)
