"""Brain-computer-interface stroke rehabilitation.

The names in ``__all__`` and the ``bci-rehab`` command are the public surface.
The sub-packages are internal and may change.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"
__all__ = ["RehabError", "load_model", "make_decoder", "read_session"]

# Loaded on first use, so that the guard's process starts without NumPy.
_HOMES = {
    "RehabError": "errors",
    "load_model": "storage.models",
    "make_decoder": "decoding.decoder",
    "read_session": "storage.sessions",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bci_rehab' has no attribute {name!r}")
    return getattr(import_module(f"bci_rehab.{_HOMES[name]}"), name)
