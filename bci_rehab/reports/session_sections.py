"""The sections of a session's report."""

from collections import Counter
from collections.abc import Sequence

from bci_rehab.analysis.motor import HaemodynamicResponse, MotorResponse
from bci_rehab.analysis.networks import Network
from bci_rehab.reports import motor_figures, network_figures
from bci_rehab.reports.names import words
from bci_rehab.reports.page import Section
from bci_rehab.signals.recording import SETTLE_S, Recording
from bci_rehab.storage.sessions import Session

_LEADS = {
    "ddtf": "Direct flow between electrodes, after Zhan et al. (2022).",
    "adtf": "Flow between electrodes as it changes through a trial, after Xu et al. (2022).",
    "tgma": "Linear and non-linear dependence between electrodes, after Philips et al. (2017).",
    "plv": "How steadily the rhythms of two electrodes keep in step.",
    "pcc": "How alike the signals of two electrodes are. Links are chosen by absolute size.",
    "te": "How much one electrode's present tells of another's next moment.",
}


def _share(count: int, total: int) -> str:
    return f"{count} of {total}" if total else "none"


def outcome_section(session: Session, recording: Recording, blinded: bool) -> Section:
    """What a therapist wants first. A blinded one says nothing that tells BCI-FES from sham."""
    done = [trial for trial in session.trials if trial["outcome"] != "interrupted"]
    outcomes, rest = (
        Counter(t["outcome"] for t in done),
        sum(t["condition"] == "rest" for t in done),
    )
    end_s = max((event.onset for event in recording.events), default=0.0)
    bursts = [min(off - SETTLE_S, end_s) - on for on, off in recording.excluded()]
    section = Section(
        "What happened", tiles=[(str(len(done)), f"trials in {end_s / 60:.1f} minutes")]
    )
    decoded = bool(len(session.scores["time"])) and not blinded
    if decoded:
        section.tiles.append(
            (_share(outcomes["hit"], len(done) - rest), "attempts were detected (hits)")
        )
        section.tiles.append(
            (_share(outcomes["false_activation"], rest), "rest trials gave a false activation")
        )
    if stimulation := session.settings.get("stimulation"):
        section.tiles.append((str(len(bursts)), f"stimulations, {sum(bursts):.0f} s in all"))
        for side, dose in stimulation["doses"].items():
            text = "{current_ma:g} mA, {pulse_width_us} µs, {frequency_hz:g} Hz".format(**dose)
            text = text if dose["current_ma"] else "as set on the stimulator"
            section.notes.append(
                f"Dose at the start, {side} side, by {stimulation['profile']['name']}: {text}."
            )
    if blinded:
        section.lead = (
            "This patient's arm of the study is concealed, so scores and hits are not shown."
        )
    if session.interrupted:
        section.warnings.append(
            f"The session was interrupted. {session.settings.get('reason', '')}"
        )
    if decoded:
        limits = (session.settings.get("decoding") or {}).get("thresholds", {}).get("rest", {})
        figure = motor_figures.timeline_figure(recording, session.scores, limits.get("eeg"))
        section.add(
            figure, "The score is high when the EEG looks like an attempt. It must hold to trigger."
        )
    logged = [
        (f"{event.onset // 60:.0f}:{event.onset % 60:02.0f}", kind, text)
        for event in recording.events
        for kind, _, text in [event.label.partition("/")]
        if kind in ("fault", "operator", "note", "change")
    ]
    section.tables += [(["Time (min:s)", "Event", ""], logged)] * bool(logged)
    section.notes += ["There was no pause and no fault."] * (not logged)
    return section


def contents_section(recording: Recording) -> Section:
    """What a file from elsewhere holds."""
    section = Section("The recording", warnings=list(recording.notes))
    for name, signal in (("EEG", recording.eeg), ("fNIRS", recording.nirs)):
        if signal:
            length = f"{signal.times[-1] - signal.times[0]:.0f} s at {signal.sfreq:g} Hz"
            section.tiles.append((str(len(signal.names)), f"{name} channels, {length}"))
    if counts := Counter(event.label for event in recording.events).most_common(20):
        section.tables.append((["Event", "Count"], counts))
    return section


def quality_section(
    problems: dict[str, str], said: Sequence[str], clean_share: float | None
) -> Section:
    """``problems`` are channels that were bad for most of the time; ``said``, what the operator was told."""
    listed = ", ".join(f"{name} ({why})" for name, why in problems.items())
    section = Section("Signal quality", notes=list(dict.fromkeys(said))[:20])
    if problems:
        section.warnings.append(f"These electrodes were bad for most of the time: {listed}.")
    else:
        section.lead = "No electrode was flat, saturated or noisy for most of the time."
    if clean_share is not None:
        section.lead += f" {clean_share:.0%} of the decoder's windows were free of artefacts."
    return section


def _measure_table(columns: dict[str, dict[str, float]]) -> tuple[list[str], list[list[object]]]:
    names = next(iter(columns.values()))
    return ["Measure", *columns], [
        [words(n), *(column[n] for column in columns.values())] for n in names
    ]


def network_section(result: Network) -> Section:
    """A network's figures and measures."""
    title = network_figures.TITLES[result.method].split()[0]
    section = Section(f"Brain network: {title}", _LEADS[result.method], notes=result.notes)
    rule = {
        "absolute": f"links above {result.settings.level:g}",
        "proportional": f"the strongest {result.settings.level:.0%} of links",
    }
    kept = rule.get(result.settings.threshold, f"links by the {result.settings.threshold} rule")
    arrows = " Arrows point with the flow; two heads mean both ways." * result.directed
    section.add(network_figures.overview_figure(result), f"The head shows {kept}.{arrows}")
    if "rest" in result.others:
        section.add(network_figures.contrast_figure(result), "Task against rest.")
    if more := {name: matrix for name, matrix in result.others.items() if name != "rest"}:
        section.add(
            network_figures.heads_figure(result, more),
            "The same threshold, in each band or stretch of time.",
        )
    if result.efficiency:
        section.add(
            network_figures.efficiency_figure(result), "Global efficiency through the trial."
        )
    if result.sweep:
        section.add(
            network_figures.sweep_figure(result), "How the measures depend on the threshold."
        )
    others = {name: result.measures_of(matrix) for name, matrix in result.others.items()}
    section.tables.append(
        _measure_table({"overall" if more else "value": result.measures} | others)
    )
    return section


def motor_section(response: MotorResponse, title: str) -> Section:
    """ERD maps and phase synchronisation."""
    lead = "An attempt to move weakens the 8 to 30 Hz rhythms over the motor cortex (ERD), shown in blue."
    section = Section(title, lead, notes=response.notes)
    caption = f"The dashed box gives the ERD index, in the table for {response.channel}. Grey has no data."
    section.add(motor_figures.ersp_figure(response), caption)
    section.tables.append(_measure_table({"value": response.measures}))
    return section


def haemoglobin_section(response: HaemodynamicResponse) -> Section:
    """The haemodynamic response."""
    lead = "Active cortex draws more oxygenated blood: HbO rises and HbR falls, some seconds late."
    section = Section("Blood flow (fNIRS)", lead, notes=response.notes)
    section.add(
        motor_figures.haemoglobin_figure(response), "Means over trials, with their standard errors."
    )
    section.tables.append(_measure_table({"value": response.measures}))
    return section
