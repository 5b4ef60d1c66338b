"""``python -m bci_rehab``."""

from bci_rehab.cli import main

if __name__ == "__main__":
    main()
