"""The console's tasks: one with the patient at a time, a preview, and a queue of long work."""

import contextlib
import threading
import time
from collections import deque
from typing import Any

import psutil

from bci_rehab.child import CLOSED, Child
from bci_rehab.errors import RehabError
from bci_rehab.storage.workspace import Workspace

_PREVIEW_IDLE_S = 8.0


class Job:
    """A task's process, and the latest that it has said."""

    def __init__(self, order: dict[str, Any]) -> None:
        self.order, self.running = order, True
        self.state: dict[str, Any] = {"status": {}, "progress": None, "result": None, "error": None}
        self._log: deque[str] = deque(maxlen=60)
        self._child = Child("bci_rehab.console.task")
        self._child.send(event="order", **order)
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    def send(self, command: str) -> None:
        """Pass a command on."""
        self._child.send(event="command", command=command)

    def view(self) -> dict[str, Any]:
        """What the page shows."""
        about = {key: self.order.get(key) for key in ("kind", "patient")}
        running = self.running
        # Told before the process has gone, the ending would invite a start that is refused.
        ending = {"result": None, "error": None} if running else {}
        return about | self.state | ending | {"running": running, "log": list(self._log)}

    def hold(self, held: bool) -> None:
        """Suspend the process, or let it go on."""
        with contextlib.suppress(psutil.Error):
            if self.running:
                process = psutil.Process(self._child.pid)
                process.suspend() if held else process.resume()

    def close(self, timeout_s: float) -> None:
        """End the task, giving it this long to end in order."""
        if self.running:
            self.hold(False)
            self._child.close(timeout_s)
        self._thread.join()

    def _listen(self) -> None:
        while True:
            for message in self._child.receive(1.0):
                if (kind := message["event"]) == "say":
                    self._log.append(message["text"])
                elif kind != CLOSED:
                    self.state[kind] = message[kind]
                else:
                    self._child.close()
                    if self.state["result"] is None and not self.state["error"]:
                        self.state["error"] = (
                            "The task ended unexpectedly. Check the stimulator, then try again."
                        )
                    self.running = False
                    return


class Station:
    """Long work is suspended for as long as a patient's task runs, so it cannot slow that."""

    def __init__(self, workspace: Workspace, headless: bool) -> None:
        self.workspace = workspace
        self.live: Job | None = None
        self._common = {"workspace": str(workspace.root.resolve()), "headless": headless}
        self._preview: Job | None = None
        self._previewed = 0.0
        self._queue: dict[str, dict[str, Any]] = {}
        self._work: dict[str, Job] = {}
        self._lock, self._closing = threading.RLock(), threading.Event()
        self._thread = threading.Thread(target=self._tend, daemon=True)
        self._thread.start()

    @property
    def busy(self) -> bool:
        """Whether a task with a patient is running."""
        return self.live is not None and self.live.running

    def start(self, kind: str, **order: Any) -> None:
        """Start a task with a patient."""
        with self._lock:
            if self.busy:
                raise RehabError("A session is already running. End it first.")
            self._end_preview()
            self.live = Job(self._common | order | {"kind": kind})
            for job in self._work.values():
                job.hold(True)

    def preview(self, choices: dict[str, Any]) -> dict[str, Any]:
        """The streams as they look now. The preview runs only while someone asks for it."""
        with self._lock:
            if self.busy:
                return {"problem": "A session is running."}
            if self._preview and self._preview.order["choices"] != choices:
                self._end_preview()
            self._previewed = time.monotonic()
            self._preview = self._preview or Job(
                self._common | {"kind": "preview", "choices": choices}
            )
            state = self._preview.state
            return {"problem": state["error"]} if state["error"] else state["status"]

    def enqueue(self, key: str, kind: str, first: bool = False, **order: Any) -> None:
        """Add long work, unless it is under way."""
        with self._lock:
            if not (key in self._work and self._work[key].running):
                self._work.pop(key, None)
                entry = {key: self._common | order | {"kind": kind}}
                self._queue = entry | self._queue if first else self._queue | entry

    def work(self, key: str) -> dict[str, Any]:
        """How long work stands; ``key`` may be the start of several keys."""
        with self._lock:
            jobs = [job for name, job in self._work.items() if name.startswith(key)]
            running = [job for job in jobs if job.running]
            left = len(running) + sum(name.startswith(key) for name in self._queue)
            errors = [job.state["error"] for job in jobs if job.state["error"]]
            progress = running[0].state["progress"] if running else None
            return {
                "left": left,
                "progress": progress,
                "held": self.busy,
                "error": next(iter(errors), None),
            }

    def forget(self, key: str) -> None:
        """Drop and end the long work whose keys start so."""
        with self._lock:
            self._queue = {
                name: order for name, order in self._queue.items() if not name.startswith(key)
            }
            for name in [name for name in self._work if name.startswith(key)]:
                self._work.pop(name).close(0)

    def close(self) -> None:
        """End everything; a running session ends in order."""
        self._closing.set()
        self._thread.join()
        if self.live:
            self.live.close(20)
        self._end_preview()
        self.forget("")

    def _end_preview(self) -> None:
        if self._preview:
            self._preview.close(0)
            self._preview = None

    def _tend(self) -> None:
        while not self._closing.wait(0.2):
            with self._lock:
                if time.monotonic() - self._previewed > _PREVIEW_IDLE_S:
                    self._end_preview()
                if self.busy:
                    continue
                running = [job for job in self._work.values() if job.running]
                for job in running:
                    job.hold(False)
                if self._queue and not running:
                    key = next(iter(self._queue))
                    self._work[key] = Job(self._queue.pop(key))
