import numpy as np
import pyinform
import pytest
from mne_connectivity import spectral_connectivity_time
from scipy import signal

from bci_rehab.connectivity.entropy import discretise, transfer_entropy
from bci_rehab.connectivity.undirected import pcc, plv

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(("n_samples", "bins"), [(64, 2), (65, 4), (66, 4), (1000, 4), (333, 9)])
def test_te_equals_pyinform(n_samples, bins):
    x = np.random.default_rng(bins).standard_normal((5, n_samples)).cumsum(axis=1)
    states = discretise(x, bins).astype(int)
    expected = [
        [pyinform.transfer_entropy(source, target, k=1) for source in states] for target in states
    ]
    np.testing.assert_allclose(transfer_entropy(x, bins), expected, atol=1e-12)


def test_te_flows_from_the_column_to_the_row():
    source = RNG.standard_normal(4001)
    m = transfer_entropy(np.array([source[1:], source[:-1]]))
    assert m[1, 0] == pytest.approx(2, abs=0.01)
    assert m[0, 1] < 0.02


def test_plv_equals_mne_connectivity_on_the_same_wavelet_phases():
    from mne.time_frequency import tfr_array_morlet

    x = RNG.standard_normal((2, 4, 800)) + RNG.standard_normal((2, 1, 800))
    theirs = spectral_connectivity_time(
        x, [10.0], method="plv", sfreq=200, mode="cwt_morlet", n_cycles=5, verbose="error"
    )
    ours = plv(tfr_array_morlet(x, 200, [10.0], n_cycles=5)[:, :, 0])
    np.testing.assert_allclose(np.tril(ours, -1), theirs.get_data("dense")[..., 0], atol=1e-5)


def test_plv_of_real_signals_follows_scipys_hilbert_phase():
    sos = signal.butter(4, (8, 13), "bandpass", fs=200, output="sos")
    x = signal.sosfiltfilt(sos, RNG.standard_normal((4, 4000)) + RNG.standard_normal(4000))
    phase = np.angle(signal.hilbert(x))
    np.testing.assert_allclose(
        plv(x), np.abs(np.exp(1j * (phase[:, None] - phase)).mean(-1)), atol=0.01
    )


def test_pcc_equals_numpy():
    x = RNG.standard_normal((4, 100))
    np.testing.assert_allclose(pcc(x), np.corrcoef(x))


@pytest.mark.parametrize("measure", [pcc, plv, transfer_entropy])
def test_units_do_not_matter_and_a_flat_channel_gives_zero(measure):
    x = RNG.standard_normal((3, 300)) * [[1], [1], [0]]
    np.testing.assert_allclose(measure(x * 1e-6), measure(x), atol=1e-12)
    np.testing.assert_allclose(measure(x)[2], 0, atol=1e-12)
