import numpy as np
import pytest
from scipy import signal

from bci_rehab.connectivity.undirected import plv
from bci_rehab.signals.filters import bandpass
from bci_rehab.simulation.patient import CHANNELS, VirtualPatient


def eeg(intent, ability=1.0, seed=0):
    patient = VirtualPatient(seed, ability)
    patient.intent = intent
    return dict(zip(CHANNELS, patient.eeg(15000), strict=True))


def test_it_is_seeded_whatever_the_chunks():
    pieces = VirtualPatient(3)
    np.testing.assert_allclose(
        np.hstack([pieces.eeg(n) for n in (1, 99, 400)]), VirtualPatient(3).eeg(500)
    )
    assert not np.allclose(VirtualPatient(4).eeg(500), VirtualPatient(3).eeg(500))


def test_at_ability_zero_the_intent_changes_nothing():
    np.testing.assert_array_equal(eeg("right", 0.0)["C3"], eeg(None, 0.0)["C3"])


@pytest.mark.parametrize(
    ("intent", "site", "far"), [("right", "C3", "C4"), ("left", "C4", "C3"), ("foot", "Cz", "T7")]
)
@pytest.mark.parametrize("band", [(9, 12), (17, 24)])
def test_an_attempt_desynchronises_its_own_area(intent, site, far, band):
    def ratio(name):
        return (
            bandpass(eeg(intent)[name], 250, band, 100).var()
            / bandpass(eeg(None)[name], 250, band, 100).var()
        )

    assert ratio(site) < 0.7 < 0.9 < ratio(far)


def test_coupling_background_and_blinks():
    def coupling(x):
        return plv(bandpass(np.array([x["C3"], x["Fz"]]), 250, (17, 24), 100))[0, 1]

    rest = eeg(None)
    assert coupling(eeg("right")) > coupling(rest) + 0.1
    freqs, power = signal.welch(rest["T7"], 250, nperseg=500)
    assert np.polyfit(np.log(freqs[2:14]), np.log(power[2:14]), 1)[0] == pytest.approx(-1, abs=0.3)
    assert rest["Fp1"].max() > 120e-6 > rest["Oz"].max()


def test_haemoglobin_rises_seconds_after_the_attempt():
    recording = VirtualPatient(0, 1.0).record([("task", "right")] * 40, 4.0, 16.0)
    starts = [round(event.onset * 10) for event in recording.events if event.label == "task"]
    hbo, hbr = np.mean(
        [recording.nirs.data[:2, s : s + 150] - recording.nirs.data[:2, [s]] for s in starts],
        axis=0,
    )
    assert 4 < hbo.argmax() / 10 < 9
    assert hbr[hbo.argmax()] < 0
