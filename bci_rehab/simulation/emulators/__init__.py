"""Stimulators in software, as far as their protocols are documented."""

from bci_rehab.simulation.emulators.base import Device
from bci_rehab.simulation.emulators.rehamove3 import RehaMove3Device
from bci_rehab.simulation.emulators.rehastim2 import RehaStim2Device
from bci_rehab.simulation.emulators.switch import RelayDevice, TriggerBoxDevice


def make_device(driver: str) -> Device:
    """The emulator for a profile's driver."""
    devices: dict[str, type[Device]] = {
        "rehastim2": RehaStim2Device,
        "rehamove3": RehaMove3Device,
        "relay": RelayDevice,
        "byte": TriggerBoxDevice,
    }
    return devices[driver]()
