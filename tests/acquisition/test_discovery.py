import multiprocessing
import os

import mne
import numpy as np
import pytest

from bci_rehab import RehabError
from bci_rehab.acquisition import network
from bci_rehab.acquisition.ring import Ring
from bci_rehab.live.source import EegSource
from tests.support.processes import until

VALUES = np.random.default_rng(0).standard_normal((2, 25))
CHANNELS = [{"label": label, "unit": "uV"} for label in ("C3", "C4")]


def test_no_stream_lists_what_was_found(source, listen):
    source("Gaze", "Eye", 100, VALUES)
    with pytest.raises(RehabError, match=r"No EEG stream was found. Found: 'Gaze' \(type Eye"):
        listen(wait_s=3)


def test_two_streams_are_listed_and_one_can_be_chosen(source, listen):
    for name in "AB":
        source(name, "EEG", 250, VALUES, CHANNELS)
    with pytest.raises(RehabError, match=r"2 EEG streams match: (?=.*'A')(?=.*'B')"):
        listen()
    assert listen(eeg="B").eeg.stream.name == "B"


def test_silent_duplicates_are_passed_over(source, listen):
    source("amp", "EEG", 250, VALUES, CHANNELS, silent=True, source="stale")
    source("amp", "EEG", 250, VALUES, CHANNELS, source="live")
    source(
        "OxySoft",
        "NIRS",
        10,
        VALUES,
        [{"label": f"Rx1 - Tx1 {k}"} for k in ("O2Hb", "HHb")],
        silent=True,
    )
    feeds = listen(said := [])
    assert (feeds.eeg.stream.source_id, feeds.nirs) == ("live", None)
    assert "fNIRS stream sends no samples" in said[0]


def test_eeg_that_stops_before_the_first_pull(source, listen):
    source("amp", "EEG", 250, VALUES, CHANNELS, silent=True)
    with pytest.raises(RehabError, match="sends no samples"):
        listen(wait_s=3)


def test_a_stream_that_comes_back_is_taken_up_again(source, listen):
    first = source("amp", "EEG", 250, VALUES, CHANNELS, source="x")
    feed = listen().eeg
    first.close()
    until(lambda: not feed.connected)
    count = feed.ring.count
    source("amp", "EEG", 250, VALUES, CHANNELS, source="x")
    assert feed.ring.wait_for(count + 100, 60)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_receiving_from_mne_realtime(listen, monkeypatch):
    from mne_realtime import MockLSLStream, mock_lsl_stream

    monkeypatch.setattr(mock_lsl_stream, "Process", multiprocessing.get_context("spawn").Process)
    raw = mne.io.RawArray(
        np.full((2, 500), 2e-5), mne.create_info(["C3", "C4"], 100, "eeg"), verbose="error"
    )
    with MockLSLStream("host", raw, "eeg"):
        feed = listen(wait_s=60).eeg
        assert feed.ring.wait_for(20, 60)
        np.testing.assert_allclose(EegSource(feed).latest(0.2).eeg, 2e-5)


def test_loopback_is_the_default_and_a_missing_file_is_refused(monkeypatch, tmp_path):
    monkeypatch.setenv("LSLAPICFG", str(tmp_path / "gone.cfg"))
    with pytest.raises(RehabError, match="would broadcast"):
        network.configure(tmp_path)
    monkeypatch.delenv("LSLAPICFG")
    network.configure(tmp_path)
    assert os.environ.pop("LSLAPICFG") == str(network.LOOPBACK)
    (tmp_path / "devices").mkdir()
    (tmp_path / "devices" / "lsl.cfg").write_text(network.LOOPBACK.read_text())
    network.configure(tmp_path)
    assert os.environ["LSLAPICFG"] == str(tmp_path / "devices" / "lsl.cfg")


def test_the_ring_keeps_the_newest_across_its_wrap():
    ring, numbers = Ring(1, 10), np.arange(40.0)
    for piece in np.split(numbers, [3, 9, 12, 37]):
        ring.append(piece[:, None], piece)
        newest = ring.latest(7)
        assert list(newest.values[0]) == list(newest.stamps) == list(numbers[: newest.end][-7:])
