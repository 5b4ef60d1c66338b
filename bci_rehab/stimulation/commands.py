"""Command numbers and payloads of each device. Channels count from 1."""

import math
from collections.abc import Sequence
from enum import IntEnum


class Stim2(IntEnum):
    """RehaStim2 commands. An acknowledgement has the next number."""

    INIT = 1
    INIT_ACK = 2
    UNKNOWN = 3
    WATCHDOG = 4
    GET_MODE = 10
    INIT_LIST = 30
    START_LIST = 32
    STOP_LIST = 34
    ERROR = 38


class Move3(IntEnum):
    """RehaMove3 mid-level commands. An acknowledgement has the next number."""

    INIT = 30
    UPDATE = 32
    STOP = 34
    GET_DATA = 36
    ERROR = 66
    UNKNOWN = 67


def _half_ms(frequency_hz: float) -> int:
    """The period in half milliseconds, rounded so that the rate is never above that asked."""
    return math.ceil(2000 / frequency_hz - 1e-9)


def stim2_list(channels: Sequence[int], frequency_hz: float) -> bytes:
    """InitChannelListMode: no low-frequency channels, and the least gap of 8 ms."""
    mask = sum(1 << channel - 1 for channel in channels)
    return bytes([0, mask, 0, 13]) + (_half_ms(frequency_hz) - 2).to_bytes(2) + b"\0"


def stim2_pulse(pulse_width_us: int, current_ma: float) -> bytes:
    """One channel's part of StartChannelListMode: single pulses."""
    return b"\0" + pulse_width_us.to_bytes(2) + bytes([int(current_ma)])


def move3_update(
    channel: int, frequency_hz: float, pulse_width_us: int, current_ma: float, ramp: int = 0
) -> bytes:
    """Ml_update for one channel, with a charge-balanced biphasic pulse."""
    steps = int(2 * current_ma)
    points = [(pulse_width_us, steps), (100, 0), (pulse_width_us, -steps)]
    head = bytes([1 << channel - 1, len(points) - 1 << 4 | ramp])
    # Zero current is code 300; an all-zero field would be -150 mA.
    shape = b"".join((us << 20 | 300 + level << 10).to_bytes(4) for us, level in points)
    return head + (_half_ms(frequency_hz) << 1).to_bytes(2) + shape


def relay_frame(relay: int, energised: bool) -> bytes:
    """The command of an LCUS-type USB relay."""
    head = bytes([0xA0, relay, energised])
    return head + bytes([sum(head) & 0xFF])
