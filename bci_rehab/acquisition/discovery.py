"""Finding the EEG, fNIRS and marker streams of a session."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bci_rehab.acquisition.feed import Feed
from bci_rehab.acquisition.inlet import Inlet, lsl_failures
from bci_rehab.acquisition.network import clock, lsl
from bci_rehab.acquisition.outlet import MARKERS
from bci_rehab.errors import RehabError
from bci_rehab.signals.amplifier import AmplifierProfile
from bci_rehab.signals.description import Stream

_ROUND_S = 0.4
_PROBE_S = 2.5
_TITLES = {"eeg": "EEG", "nirs": "fNIRS", "markers": "marker"}


@dataclass(frozen=True)
class Wanted:
    """The names of the streams to use, where there could be doubt; ``none`` for no fNIRS."""

    eeg: str | None = None
    nirs: str | None = None
    markers: str | None = None
    wait_s: float = 10.0


@dataclass(frozen=True)
class Feeds:
    """The streams of a session."""

    eeg: Feed
    nirs: Feed | None
    markers: list[Feed]

    def all(self) -> list[Feed]:
        """Every one of them."""
        return [self.eeg, *filter(None, [self.nirs]), *self.markers]


def summarise(stream: Stream) -> str:
    """A stream in a few words."""
    rate = f", {stream.sfreq:g} Hz" if stream.sfreq else ""
    source = f", source {stream.source_id}" if stream.source_id else ""
    return (
        f"'{stream.name}' (type {stream.type or 'none'}, {len(stream.channels)} ch{rate}{source})"
    )


def look(profiles: Sequence[AmplifierProfile], seen: dict[str, Inlet]) -> None:
    """Add the streams that answer now to ``seen``, without subscribing to any."""
    for info in lsl().resolve_streams(_ROUND_S):
        if info.uid() not in seen and info.name() != MARKERS:
            with contextlib.suppress(*lsl_failures()):
                seen[info.uid()] = Inlet(info, profiles)


def _matching(inlets: list[Inlet], kind: str, name: str | None) -> list[Inlet]:
    return [
        inlet
        for inlet in inlets
        if inlet.feed.stream.kind == kind
        and name in (None, inlet.feed.stream.name, inlet.feed.stream.source_id)
    ]


def _missing(kind: str, name: str | None, inlets: list[Inlet]) -> RehabError:
    found = "; ".join(summarise(inlet.feed.stream) for inlet in inlets) or "no streams at all"
    return RehabError(
        f"No {_TITLES[kind]} stream{f' named {name!r}' if name else ''} was found. Found: {found}. "
        "Start the program that sends it. If that runs on another computer, or its stream is "
        "listed here but not recognised, see docs/amplifiers.md."
    )


def _sending(candidates: list[Inlet], kind: str, deadline: float) -> Feed | None:
    """The one candidate that sends samples; the others are closed."""
    live = []
    for inlet in candidates:
        if inlet.feed.ring.wait_for(1, max(0.0, deadline - clock())):
            live.append(inlet.feed)
        else:
            inlet.close()
    if len(live) > 1:
        raise RehabError(
            f"{len(live)} {_TITLES[kind]} streams match: "
            f"{'; '.join(summarise(feed.stream) for feed in live)}. "
            f"Stop all but one, or choose one by name or source (--{kind}-stream)."
        )
    return live[0] if live else None


def connect(
    wanted: Wanted,
    need_markers: bool,
    profiles: Sequence[AmplifierProfile],
    stack: contextlib.ExitStack,
    prepare: Callable[[Feed], None],
    notify: Callable[[str], None],
) -> Feeds:
    """Open the streams; ``stack`` closes them. ``prepare`` sees each feed before its first sample."""
    names = {"markers": wanted.markers, "nirs": wanted.nirs, "eeg": wanted.eeg}
    required = ["eeg"] + ["markers"] * need_markers + ["nirs"] * (wanted.nirs not in (None, "none"))
    seen: dict[str, Inlet] = {}
    deadline = clock() + wanted.wait_s
    while missing := [k for k in required if not _matching(list(seen.values()), k, names[k])]:
        if clock() > deadline:
            raise _missing(missing[0], names[missing[0]], list(seen.values()))
        look(profiles, seen)
    look(profiles, seen)  # for streams that started a moment after these
    chosen = {kind: _matching(list(seen.values()), kind, name) for kind, name in names.items()}
    for inlets in chosen.values():  # markers first, so that none is missed once EEG flows
        for inlet in inlets:
            prepare(inlet.feed)
            inlet.start()
            stack.callback(inlet.close)
        for inlet in inlets:
            inlet.wait_subscribed()
    probed = clock() + _PROBE_S
    alone = len(chosen["eeg"]) == 1
    eeg = _sending(chosen["eeg"], "eeg", max(probed, deadline) if alone else probed)
    if eeg is None:
        raise RehabError(
            f"The EEG stream {summarise(chosen['eeg'][0].feed.stream)} sends no samples. "
            "Start the acquisition in the amplifier's software."
        )
    nirs = _sending(chosen["nirs"], "nirs", probed)
    if chosen["nirs"] and nirs is None:
        notify("The fNIRS stream sends no samples. Going on with EEG alone.")
    return Feeds(eeg, nirs, [inlet.feed for inlet in chosen["markers"]])
