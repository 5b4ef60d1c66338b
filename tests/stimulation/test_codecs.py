"""The wire formats against vectors from captures, vendors' documents and other drivers."""

import json
from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bci_rehab.stimulation import commands
from bci_rehab.stimulation.framing import Frame, ScienceMode2, ScienceMode3, crc8
from tests.support.bench import DOSE, Bench

VECTORS = {v["id"]: v for v in json.loads(Path(__file__).with_name("vectors.json").read_text())}
CODECS = {"rehastim2": ScienceMode2, "rehamove3": ScienceMode3}
FRAMED = [name for name in VECTORS if name[:-3] in CODECS]


def frames_of(vector):
    p = vector["parameters"]
    numbers = p.get("packet_numbers") or [p["packet_number"]]
    valid = vector["use"] != "must_reject"
    return [Frame(number, p["command"], bytes.fromhex(p["data_hex"]), valid) for number in numbers]


def payload(name):
    return bytes.fromhex(VECTORS[name]["parameters"]["data_hex"])


def test_crc8_check_value():
    assert crc8(b"123456789") == 0xF4


@pytest.mark.parametrize("name", FRAMED)
def test_vector(name):
    vector, make = VECTORS[name], CODECS[name[:-3]]
    wire = bytes.fromhex(vector["hex"])
    for size in (1, 2, 3, 7, len(wire)):
        codec = make()
        pieces = [wire[at : at + size] for at in range(0, len(wire), size)]
        assert [frame for piece in pieces for frame in codec.feed(piece)] == frames_of(vector)
    if vector["use"] in ("encode_and_decode", "stream"):
        assert b"".join(map(make().encode, frames_of(vector))) == wire


def test_payloads():
    assert commands.stim2_list([1], 40) == payload("rehastim2-12")
    assert commands.stim2_list([1, 2, 3, 4], 50) == payload("rehastim2-13")
    assert commands.stim2_list([1, 8], 30) == payload("rehastim2-14")
    assert commands.stim2_list([1], 5) == payload("rehastim2-15")
    assert commands.stim2_pulse(300, 20) == payload("rehastim2-17")
    assert commands.stim2_pulse(240, 15) == payload("rehastim2-19")
    assert commands.move3_update(1, 40, 300, 20, ramp=15) == payload("rehamove3-09")
    assert commands.move3_update(2, 1000 / 28.5, 300, 12.5) == payload("rehamove3-10")


@pytest.mark.parametrize(
    ("name", "output", "vectors"),
    [
        ("usb-relay", 1, ["lcus_relay-01", "lcus_relay-02"]),
        ("usb-relay", 2, ["lcus_relay-03", "lcus_relay-04"]),
        ("trigger-box", 1, ["triggerbox-02", "triggerbox-01"]),
    ],
)
def test_switch_bytes(name, output, vectors):
    bench = Bench(name)
    bench.driver.stimulate(output, DOSE, 0)
    bench.driver.off()
    assert bench.link.written == [bytes.fromhex(VECTORS[v]["hex"]) for v in vectors]


@pytest.mark.parametrize("make", CODECS.values())
@given(
    frames=st.lists(
        st.builds(Frame, st.integers(0, 63), st.integers(0, 255), st.binary(max_size=60)),
        max_size=6,
    ),
    noise=st.binary(max_size=40),
    cuts=st.lists(st.integers(0, 800), max_size=12),
)
def test_any_frames_survive_noise_before_them_and_any_cuts(make, frames, noise, cuts):
    wire, codec = noise + b"\x0f" * 9 + b"".join(map(make().encode, frames)), make()
    edges = [0, *sorted(cuts), len(wire) + 800]
    found = [frame for a, b in pairwise(edges) for frame in codec.feed(wire[a:b])]
    assert [frame for frame in found if frame.valid] == frames


@pytest.mark.parametrize("make", CODECS.values())
@given(data=st.binary(max_size=20), at=st.integers(0, 1000), bit=st.integers(0, 7))
def test_no_flipped_bit_passes(make, data, at, bit):
    wire = bytearray(make().encode(Frame(1, 32, data)))
    wire[at % len(wire)] ^= 1 << bit
    assert not any(frame.valid for frame in make().feed(bytes(wire)))
