"""The guard: every limit on stimulation, whatever is asked of it.

It has no thread and reads an injected clock, so tests can drive it through any
sequence of requests, faults and times.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from bci_rehab.settings import Settings
from bci_rehab.stimulation.drivers import Driver
from bci_rehab.stimulation.link import DeviceFault
from bci_rehab.stimulation.profile import Dose, StimulatorProfile

LEASE_S = 0.3
"""Stimulation ends this long after the live loop last renewed it."""
SILENCE_S = 2.0
"""A loop that is silent for this long has failed, and the operator must resume."""
_RAMP_STEP_S = 0.05
_POLL_S = 0.1
_RETRY_S = 0.25
_STOP_MARGIN_S = 0.05  # the time that a stop may take to reach the device


class Arming(Settings):
    """What is fixed when the guard starts: no later request can raise a cap."""

    profile: StimulatorProfile
    port: str
    screened: bool
    caps_ma: dict[int, float]


@dataclass
class _Burst:
    output: int
    dose: Dose
    started: float
    ends: float
    current_ma: float = -1.0


class Guard:
    """Owns a driver. Reports through ``emit(event=..., ...)``.

    The events are ``ready``, ``on``, ``off``, ``refused`` and ``fault``. After a
    fault nothing stimulates until :meth:`connect` succeeds again.
    """

    def __init__(
        self, driver: Driver, arming: Arming, clock: Callable[[], float], emit: Callable[..., None]
    ) -> None:
        self._driver, self._arming, self._clock, self._emit = driver, arming, clock, emit
        self._profile, self._limits = arming.profile, arming.profile.limits
        self._now = clock()
        self._fault: str | None = "The stimulator is not connected yet."
        self._burst: _Burst | None = None
        self._connected = self._maybe_on = self._has_switched = False
        self._renewed: float | None = None
        self._next_poll = self._now
        # Nothing tells when a previous guard last stimulated.
        self._rested = self._now + self._limits.min_rest_s

    @property
    def stimulating(self) -> bool:
        """Whether a burst is running."""
        return self._burst is not None

    def connect(self) -> None:
        """Connect to the device with all outputs off, which clears a fault."""
        self.stop("the stimulator was reconnected")
        self._fault = None
        with self._device():
            if not self._connected:
                self._driver.open()
                self._connected, self._maybe_on = True, False
        self._renewed = None
        if self._fault is None:
            self._emit(event="ready", rested_at=self._rested)

    def renew(self, sent_at: float) -> None:
        """Extend the lease from the time at which the loop sent this."""
        if math.isfinite(sent_at):
            self._renewed = min(sent_at, self._read_clock())

    def start(self, output: int, dose: Dose, duration_s: float, sent_at: float) -> None:
        """Start a burst, unless any limit forbids it."""
        now = self._read_clock()
        if why := self._objection(output, dose, duration_s, now - sent_at):
            self._emit(event="refused", reason=why)
            return
        self.renew(sent_at)
        length = min(duration_s, self._limits.max_on_s - _STOP_MARGIN_S)
        if self._profile.mode == "pulse":
            length = self._profile.pulse_s
        self._burst = _Burst(output, dose, now, now + length)
        self._maybe_on = self._has_switched = True
        with self._device():
            try:
                self._ramp(self._burst)
            finally:  # a command that failed may still have got through
                self._emit(event="on", at=now, output=output, current_ma=self._target(dose))

    def stop(self, reason: str) -> None:
        """End the burst, if there is one."""
        if self._burst is not None:
            with self._device():
                self._driver.off()
                self._maybe_on = False
                self._end_burst(reason)

    def tick(self) -> None:
        """Enforce the lease and the on-time, ramp, and check the device. Call this often."""
        now = self._read_clock()
        silence = now - self._renewed if self._renewed is not None else 0.0
        if self._burst and now >= self._burst.ends:
            self.stop("its time was up")
        elif self._burst and silence > LEASE_S:
            self.stop("the program stopped renewing it")
        if silence > SILENCE_S and self._fault is None:
            self._fault = "The program stalled. Close other programs on this computer."
            self._emit(event="fault", reason=self._fault)
        if self._connected:
            with self._device():
                if not (self._burst and self._ramp(self._burst)) and now >= self._next_poll:
                    self._next_poll = now + _POLL_S
                    self._driver.poll()
        elif self._maybe_on and self._profile.only_switches and now >= self._next_poll:
            # A switch has no watchdog, so keep trying to reach it.
            with contextlib.suppress(DeviceFault):
                self._driver.open()
                self._maybe_on = False
            self._next_poll = self._read_clock() + _RETRY_S

    def close(self) -> None:
        """Switch off and let go of the device."""
        self.stop("the session ended")
        with contextlib.suppress(DeviceFault):
            self._driver.off()
        self._driver.close()

    def _read_clock(self) -> float:
        now = self._clock()
        if now >= self._now and math.isfinite(now):
            self._now = now
        elif self._fault is None:
            self._fail("The computer's clock jumped. Restart the program.")
        return self._now

    def _objection(self, output: int, dose: Dose, duration_s: float, age_s: float) -> str | None:
        checks = [
            (self._arming.screened, "the contraindication screening is not confirmed"),
            (self._fault is None, "a fault has not been cleared"),
            (self._burst is None, "a burst is already running"),
            (abs(age_s) <= LEASE_S, "the request came too late"),
            (duration_s > 0, "no time is left in the trial"),
            (self._now >= self._rested, "the muscle has not rested long enough"),
            (output in self._arming.caps_ma, f"output {output} is not in use"),
        ]
        if failed := [why for passed, why in checks if not passed]:
            return failed[0]
        if self._profile.only_switches:
            return None
        capped = dose.model_copy(update={"cap_ma": min(dose.cap_ma, self._arming.caps_ma[output])})
        return capped.problem(self._limits) or (None if self._target(dose) else "no current is set")

    def _target(self, dose: Dose) -> float | None:
        return None if self._profile.only_switches else self._round_down(dose.current_ma)

    def _round_down(self, current_ma: float) -> float:
        return current_ma // self._profile.step_ma * self._profile.step_ma

    def _ramp(self, burst: _Burst) -> bool:
        """Raise the current by a step if one is due, and say whether it was."""
        steps = (self._now - burst.started) // _RAMP_STEP_S + 1
        fraction = min(1.0, steps * _RAMP_STEP_S / self._limits.ramp_s)
        current_ma = self._round_down(burst.dose.current_ma * fraction)
        if current_ma == burst.current_ma:
            return False
        burst.current_ma = current_ma
        self._driver.stimulate(burst.output, burst.dose, current_ma)
        return True

    def _end_burst(self, reason: str, linger_s: float = 0.0) -> None:
        """``linger_s`` is how long current may still flow where a stop was not confirmed."""
        if (burst := self._burst) is None:
            return
        self._burst = None
        quiet = self._read_clock() + linger_s
        if self._profile.mode == "pulse" and self._profile.cycle_s:
            quiet = max(quiet, burst.started + self._profile.cycle_s)
        self._rested = quiet + max(self._limits.min_rest_s, quiet - burst.started)
        self._emit(event="off", at=quiet, reason=reason, rested_at=self._rested)

    def _fail(self, reason: str) -> None:
        self._fault, self._connected = reason, False
        with contextlib.suppress(DeviceFault):
            self._driver.off()
            self._maybe_on = False
        if self._profile.only_switches and self._has_switched:  # a switch confirms nothing
            self._maybe_on = True
            reason += " STIMULATION MAY STILL BE ON: switch it off at the stimulator."
        self._end_burst("of a fault", linger_s=2.0 if self._maybe_on else 0.0)
        self._emit(event="fault", reason=reason)

    @contextlib.contextmanager
    def _device(self) -> Iterator[None]:
        try:
            yield
        except DeviceFault as fault:
            self._fail(str(fault))
