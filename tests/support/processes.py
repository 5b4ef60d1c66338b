"""Real processes and real time. Waits are on conditions, with generous limits."""

import contextlib
import os
import shutil
import subprocess
import sys
import time

import pytest

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals or a pty")


def need(program):
    """The path of a program. Without it a test skips, except in CI."""
    if path := shutil.which(program):
        return path
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")


def until(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return result


@contextlib.contextmanager
def command(*args, **options):
    """``bci-rehab`` in a process of its own, killed at the end if it still runs."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    line = [sys.executable, "-m", "bci_rehab", *map(str, args)]
    with subprocess.Popen(line, text=True, **(pipes | options)) as process:
        try:
            yield process
        finally:
            process.kill()
