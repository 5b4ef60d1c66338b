"""The settings of each analysis. Their defaults are the studies'; docs/analyses.md explains them."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from bci_rehab.settings import Settings

ZHAN_CHANNELS = (
    "F3", "F4", "FC3", "FC4", "C3", "C4", "CP3", "CP4", "P3", "P4", "FT7",
    "FT8", "T7", "T8", "TP7", "TP8", "Fz", "Oz", "FCz", "Cz", "CPz", "Pz",
)  # fmt: skip
XU_CHANNELS = (
    "Fp1", "Fpz", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T7", "C3", "Cz",
    "C4", "T8", "P7", "P3", "Pz", "P4", "P8", "O1", "O2", "Oz",
)  # fmt: skip
Interval = tuple[float, float]


class Preprocessing(Settings):
    """Applied to continuous EEG. A frequency or limit of 0 switches its step off."""

    preprocess: bool = True
    highpass_hz: float = Field(1.0, ge=0)
    lowpass_hz: float = Field(40.0, ge=0)
    fir: bool = False
    sfreq: float = Field(200.0, ge=0)
    reference: Literal["average", "rest", "none"] = "average"
    ica: bool = True
    ica_last: bool = False
    reject_uv: float = Field(200.0, ge=0)
    mirror: bool = False

    @model_validator(mode="after")
    def _check_intervals(self) -> Self:
        for name, value in self:
            is_pair = name.endswith(("_hz", "_s")) and isinstance(value, tuple)
            if is_pair and not (value[0] < value[1] and (value[0] > 0 or name.endswith("_s"))):
                raise ValueError(f"{name} must rise, and a band must lie above 0 Hz")
        if self.lowpass_hz and self.highpass_hz >= self.lowpass_hz:
            raise ValueError("highpass_hz must be below lowpass_hz")
        return self


class NetworkSettings(Preprocessing):
    """For PCC, PLV and TE, and the base of the others. No ``channels`` means all."""

    channels: tuple[str, ...] = ()
    band_hz: Interval = (8.0, 30.0)
    epoch_s: Interval = (0.5, 3.5)
    threshold: Literal["absolute", "proportional", "eco", "median_sd"] = "proportional"
    level: PositiveFloat = 0.1
    sweep: tuple[PositiveFloat, ...] = (0.05, 0.1, 0.15, 0.2, 0.3)


class DdtfSettings(NetworkSettings):
    """Zhan et al. (2022), but fitted to broadband EEG at a low rate, where the model is sound."""

    channels: tuple[str, ...] = ZHAN_CHANNELS
    band_hz: Interval = (8.0, 13.0)
    lowpass_hz: float = Field(0.0, ge=0)
    sfreq: float = Field(100.0, ge=0)
    window_s: PositiveFloat = 20.0
    step_s: PositiveFloat = 5.0
    order: PositiveInt | None = None
    max_order: PositiveInt = 20
    criterion: Literal["aic", "sbc", "fpe", "hq"] = "hq"
    ridge: float = Field(0.002, gt=0, lt=1)
    threshold: Literal["absolute", "proportional", "eco", "median_sd"] = "absolute"
    level: PositiveFloat = 0.0085
    sweep: tuple[PositiveFloat, ...] = (0.0075, 0.008, 0.0085, 0.009, 0.0095)


PUBLISHED_DDTF = {"highpass_hz": 8, "lowpass_hz": 13, "fir": True, "sfreq": 0, "ica_last": True}
"""Zhan's own order of steps: alpha FIR at the recorded rate, average reference, then ICA."""


class AdtfSettings(NetworkSettings):
    """Xu et al. (2022)."""

    channels: tuple[str, ...] = XU_CHANNELS
    highpass_hz: float = Field(8.0, ge=0)
    lowpass_hz: float = Field(30.0, ge=0)
    sfreq: float = Field(100.0, ge=0)
    reference: Literal["average", "rest", "none"] = "rest"
    ica: bool = False
    reject_uv: float = Field(70.0, ge=0)
    epoch_s: Interval = (-4.0, 6.0)
    order: PositiveInt | None = None
    max_order: int = Field(20, ge=2)
    ridge: float = Field(0.002, gt=0, lt=1)
    drift: PositiveFloat = 1e-4
    step_s: PositiveFloat = 0.1
    snapshot_s: PositiveFloat = 1.5
    level: PositiveFloat = 0.05


class TgmaSettings(NetworkSettings):
    """Philips et al. (2017). ``band_hz`` picks the wavelet band that the measures describe."""

    highpass_hz: float = Field(0.3, ge=0)
    lowpass_hz: float = Field(0.0, ge=0)
    reference: Literal["average", "rest", "none"] = "none"
    band_hz: Interval = (12.5, 25.0)
    epoch_s: Interval = (0.0, 4.0)
    shortest_s: PositiveFloat = 1.2
    embedding: PositiveInt = 4
    delay: PositiveInt = 1
    level: PositiveFloat = 0.05


class MotorSettings(Preprocessing):
    """Liang et al. (2022). No ``region`` means all fNIRS pairs."""

    highpass_hz: float = Field(0.05, ge=0)
    lowpass_hz: float = Field(35.0, ge=0)
    sfreq: float = Field(256.0, ge=0)
    channel: str = "Cz"
    epoch_s: Interval = (-1.0, 5.0)
    baseline_s: Interval = (-1.0, 0.0)
    erd_hz: Interval = (15.0, 23.0)
    erd_s: Interval = (0.0, 1.0)
    psi_hz: Interval = (8.0, 13.0)
    nirs_hz: Interval = (0.01, 0.2)
    nirs_epoch_s: Interval = (-2.0, 10.0)
    region: tuple[str, ...] = ()


SCHEMAS: dict[str, type[Preprocessing]] = {
    "ddtf": DdtfSettings,
    "adtf": AdtfSettings,
    "tgma": TgmaSettings,
    "plv": NetworkSettings,
    "pcc": NetworkSettings,
    "te": NetworkSettings,
    "motor": MotorSettings,
}
