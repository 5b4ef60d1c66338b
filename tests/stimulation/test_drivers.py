"""One contract for every driver."""

import os
import select
import threading
import time

import pytest

from bci_rehab.simulation.emulators import make_device
from bci_rehab.simulation.emulators.server import EmulatorServer
from bci_rehab.stimulation.drivers import make_driver
from bci_rehab.stimulation.link import DeviceFault, SerialLink
from bci_rehab.stimulation.profile import load_stimulator
from tests.support.bench import DOSE, PROFILES, Bench
from tests.support.processes import posix_only, until

every_driver = pytest.mark.parametrize("name", PROFILES)


@every_driver
@pytest.mark.parametrize("output", [1, 2])
def test_on_and_off(name, output):
    bench = Bench(name)
    bench.driver.open()
    assert bench.device.history == []
    for _ in range(300):  # past the wrap of the packet numbers
        bench.driver.stimulate(output, DOSE, 12)
        bench.driver.poll()
        (pulses,) = bench.device.active
        assert pulses.output == output
        if not bench.profile.only_switches:
            assert (pulses.current_ma, pulses.pulse_width_us) == (12, 300)
            assert 34 < pulses.frequency_hz <= 35
        bench.driver.off()
        assert not bench.device.active


@every_driver
def test_opening_ends_what_another_program_left_on(name):
    bench = Bench(name)
    bench.driver.open()
    bench.driver.stimulate(2, DOSE, 12)
    make_driver(bench.profile, bench.link).open()
    assert not bench.device.active


@every_driver
def test_a_device_that_restarts_when_opened(name):
    bench = Bench(name, settle_s=2.0)
    bench.device.boot_s = 1.5
    bench.driver.open()
    assert bench.device.history == []
    bench.driver.stimulate(1, DOSE, 12)
    assert bench.device.active


@pytest.mark.parametrize("name", PROFILES[:2])
def test_nothing_but_a_poll_feeds_the_watchdog(name):
    bench = Bench(name)
    bench.driver.open()
    bench.driver.stimulate(1, DOSE, 12)
    bench.link.wait(2.1)
    assert not bench.device.active
    with pytest.raises(DeviceFault):
        bench.driver.poll()


def test_look_alike_relay_and_active_low_box():
    relay = Bench("usb-relay", on_hex="AA", off_hex="BB", outputs={"affected": 1})
    box = Bench("trigger-box", off_value=255, outputs={"affected": 254})
    for bench, output, expected in ((relay, 1, b"\xbb\xaa\xbb"), (box, 254, b"\xff\xfe\xff")):
        bench.driver.open()
        bench.driver.stimulate(output, DOSE, 0)
        bench.driver.off()
        assert b"".join(bench.link.written) == expected


def real_driver(name, url, monkeypatch):
    monkeypatch.setattr("bci_rehab.stimulation.drivers.base.ACK_TIMEOUT_S", 30)
    return make_driver(load_stimulator(name).model_copy(update={"settle_s": 0}), SerialLink(url))


@every_driver
def test_over_a_socket_until_it_is_unplugged(name, monkeypatch):
    with EmulatorServer(make_device(load_stimulator(name).driver)) as server:
        driver = real_driver(name, server.url, monkeypatch)
        driver.open()
        driver.stimulate(1, DOSE, 10)
        until(server.device.bursts)
        server.plugged = False
        with pytest.raises(DeviceFault, match="is gone"):
            until(driver.poll)
        driver.close()


@posix_only
def test_over_a_pty(monkeypatch):
    import tty

    master, slave = os.openpty()
    tty.setraw(slave)
    device, done = make_device("rehastim2"), threading.Event()

    def serve():
        while not done.is_set():
            data = os.read(master, 4096) if select.select([master], [], [], 0.01)[0] else b""
            os.write(master, device.exchange(data, time.perf_counter()))

    thread, driver = (
        threading.Thread(target=serve),
        real_driver("rehastim2", os.ttyname(slave), monkeypatch),
    )
    thread.start()
    try:
        driver.open()
        driver.stimulate(1, DOSE, 10)
        driver.off()
    finally:
        done.set()
        thread.join()
        os.close(master)
        os.close(slave)
    assert [[p.current_ma for p in active] for _, active in device.history] == [[10], []]
    with pytest.raises(DeviceFault, match="is gone"):
        driver.poll()
    driver.close()


def test_a_missing_port_is_named(tmp_path):
    with pytest.raises(DeviceFault, match="no-such-port cannot be opened"):
        SerialLink(str(tmp_path / "no-such-port")).open()
