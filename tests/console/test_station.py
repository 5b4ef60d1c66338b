"""The console's tasks, with a scripted process."""

import threading

from bci_rehab.child import CLOSED
from bci_rehab.console import station


class SlowToExit:
    def __init__(self):
        self.closing, self.gone = threading.Event(), threading.Event()

    def send(self, **message):
        pass

    def receive(self, timeout_s):
        return [{"event": "result", "result": {"good": True}}, {"event": CLOSED}]

    def close(self):
        self.closing.set()
        self.gone.wait(60)


def test_a_result_is_shown_only_once_the_next_task_can_start(monkeypatch):
    child = SlowToExit()
    monkeypatch.setattr(station, "Child", lambda module: child)
    job = station.Job({"kind": "calibrate"})
    assert child.closing.wait(60)
    early = job.view()
    child.gone.set()
    job._thread.join()
    assert (early["running"], early["result"]) == (True, None)
    assert (job.view()["running"], job.view()["result"]) == (False, {"good": True})
