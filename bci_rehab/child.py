"""Helper processes that talk in lines of JSON over their standard streams.

The pipe doubles as a dead man's switch: however the parent dies, the child reads
end-of-file. Neither side ever blocks on the other.
"""

import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Iterable
from typing import IO, Any

Message = dict[str, Any]
CLOSED = "closed"
"""The ``event`` of the last message from a pipe, added when it closes."""


class Pipe:
    """Sends and receives messages on two byte streams, each served by a thread."""

    def __init__(self, source: Iterable[bytes], sink: IO[bytes]) -> None:
        self._inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._outbox: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read, args=(source,), daemon=True)
        self._writer = threading.Thread(target=self._write, args=(sink,), daemon=True)
        self._reader.start()
        self._writer.start()

    def send(self, **message: Any) -> None:
        """Queue a message."""
        if self._writer.is_alive():
            self._outbox.put(message)

    def receive(self, timeout_s: float = 0.0) -> list[Message]:
        """Return all messages that have arrived, waiting at most this long for the first."""
        messages = []
        with contextlib.suppress(queue.Empty):
            messages.append(self._inbox.get(timeout_s > 0, timeout_s or None))
            while True:
                messages.append(self._inbox.get_nowait())
        return messages

    def hang_up(self) -> None:
        """Send what is queued, then close the outgoing stream."""
        self._outbox.put(None)
        self._writer.join(1.0)

    def _read(self, source: Iterable[bytes]) -> None:
        with contextlib.suppress(OSError, ValueError):
            for line in source:
                self._inbox.put(json.loads(line))
        self._inbox.put({"event": CLOSED})

    def _write(self, sink: IO[bytes]) -> None:
        with contextlib.suppress(OSError), sink:
            while (message := self._outbox.get()) is not None:
                sink.write(json.dumps(message).encode() + b"\n")
                sink.flush()


class Child(Pipe):
    """A module run in a new interpreter.

    It has a process group of its own, so Ctrl-C or a kill of ours leaves it
    running for long enough to switch things off.
    """

    def __init__(self, module: str, stderr: int | None = None) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=stderr,
            start_new_session=os.name != "nt",
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert self._process.stdout is not None and self._process.stdin is not None
        self._stdout = self._process.stdout
        self.pid = self._process.pid
        super().__init__(self._stdout, self._process.stdin)

    def close(self, timeout_s: float = 5.0) -> None:
        """Ask the child to end by closing its input, and kill it if it does not."""
        self.hang_up()
        try:
            self._process.wait(timeout_s)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._reader.join(1.0)
        self._stdout.close()


def connect_to_parent() -> Pipe:
    """In a child: take over the standard streams, and send stray prints to standard error."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    source, sink = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    return Pipe(source, sink)
