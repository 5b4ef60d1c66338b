"""Stimulator profiles, and the limits within which any stimulation stays."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bci_rehab.errors import RehabError
from bci_rehab.settings import Settings, available, locate, read_toml, validate

Output = Annotated[int, Field(ge=1, le=255, strict=True)]
_HEX = r"^([0-9A-Fa-f]{2} ?)+$"
_OUTPUTS = {"rehastim2": 8, "rehamove3": 4, "relay": 8, "byte": 255}


class Limits(Settings):
    """What the guard enforces. The bounds here hold for every profile."""

    max_current_ma: float = Field(60, gt=0, le=126)
    min_pulse_width_us: int = Field(100, ge=20, le=500)
    max_pulse_width_us: int = Field(400, ge=20, le=500)
    min_frequency_hz: float = Field(20, ge=1, le=100)
    max_frequency_hz: float = Field(50, ge=1, le=100)
    ramp_s: float = Field(0.5, ge=0.1, le=3)
    max_on_s: float = Field(4, ge=0.2, le=10)
    min_rest_s: float = Field(2, ge=0.5, le=600)


class Dose(Settings):
    """The strength of stimulation on one side. A cap of zero allows none."""

    current_ma: float = Field(0, ge=0, le=126)
    cap_ma: float = Field(0, ge=0, le=126)
    pulse_width_us: int = Field(300, ge=20, le=500)
    frequency_hz: float = Field(35, ge=1, le=100)

    def problem(self, limits: Limits) -> str | None:
        """Why this dose may not be given, or None if it may."""
        if self.current_ma > self.cap_ma:
            return f"{self.current_ma:g} mA is above the patient's cap of {self.cap_ma:g} mA"
        checks = [
            (self.current_ma, 0, limits.max_current_ma, "mA"),
            (self.pulse_width_us, limits.min_pulse_width_us, limits.max_pulse_width_us, "µs"),
            (self.frequency_hz, limits.min_frequency_hz, limits.max_frequency_hz, "Hz"),
        ]
        for value, low, high, unit in checks:
            if not low <= value <= high:
                return f"{value:g} {unit} is outside the limits of {low:g} to {high:g} {unit}"
        return None


class StimulatorProfile(Settings):
    """A stimulator and how it is wired. docs/stimulators.md explains each key."""

    kind: Literal["stimulator"]
    name: str
    description: str = ""
    driver: Literal["rehastim2", "rehamove3", "relay", "byte"]
    port: str | None = None
    outputs: dict[Literal["affected", "unaffected", "left", "right"], Output] = Field(min_length=1)
    limits: Limits = Limits()
    emulated_dose: Dose | None = None
    mode: Literal["hold", "pulse"] = "hold"
    pulse_s: float = Field(0.2, ge=0.005, le=1)
    cycle_s: float | None = Field(None, gt=0)
    baudrate: int = Field(9600, gt=0)
    settle_s: float = Field(2, ge=0, le=10)
    off_value: int = Field(0, ge=0, le=255)
    on_hex: str | None = Field(None, pattern=_HEX)
    off_hex: str | None = Field(None, pattern=_HEX)

    @model_validator(mode="after")
    def _check(self) -> Self:
        outputs = list(self.outputs.values())
        if len(set(outputs)) < len(outputs) or max(outputs) > _OUTPUTS[self.driver]:
            raise ValueError(f"outputs must differ, and be at most {_OUTPUTS[self.driver]}")
        if {"left", "right"} & set(self.outputs) and {"affected", "unaffected"} & set(self.outputs):
            raise ValueError("name outputs either left and right, or affected and unaffected")
        if self.driver == "byte" and self.off_value in outputs:
            raise ValueError("off_value must differ from every output's value")
        if (self.on_hex is None) != (self.off_hex is None) or (self.on_hex and len(outputs) > 1):
            raise ValueError("give on_hex and off_hex together, and only with a single output")
        if self.mode == "pulse":
            if not self.only_switches:
                raise ValueError("pulse mode is only for relays and trigger boxes")
            if self.cycle_s is None or not self.pulse_s <= self.cycle_s <= self.limits.max_on_s:
                raise ValueError(
                    "pulse mode needs cycle_s, the length of the stimulator's own cycle, "
                    "between pulse_s and limits.max_on_s"
                )
        return self

    @property
    def only_switches(self) -> bool:
        """Whether the current is set on another device, out of our sight."""
        return self.driver in ("relay", "byte")

    @property
    def step_ma(self) -> float:
        """The smallest step of current that the device delivers."""
        return 2.0 if self.driver == "rehastim2" else 0.5

    def output_for(self, side: str, affected_side: str) -> int:
        """The channel, relay or byte that is wired to the patient's left or right side."""
        role = "affected" if side == affected_side else "unaffected"
        for key, output in self.outputs.items():
            if key in (side, role):
                return output
        raise RehabError(
            f"The profile '{self.name}' has no output for the {side} ({role}) side. "
            "Add one under [outputs]."
        )


def load_stimulator(name: str, workspace: Path | None = None) -> StimulatorProfile:
    """Read a stimulator's profile from ``devices/``."""
    files = available("devices", workspace)
    if name in files or name.lower().endswith(".toml"):
        path = locate("devices", name, workspace)
        if (data := read_toml(path)).get("kind") != "amplifier":
            return validate(StimulatorProfile, data | {"name": path.stem}, path)
    names = [n for n, path in files.items() if read_toml(path).get("kind") == "stimulator"]
    raise RehabError(f"There is no stimulator '{name}'. Choose one of: {', '.join(sorted(names))}.")
