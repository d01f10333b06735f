"""The real back end without any devices."""

import pytest

from scanner import Baseline, Drive, Hardware, LimitError, Receiver, ScannerError, Stage
from tests.rigs import LINES, ideal


@pytest.fixture
def absent(tmp_path):
    return {"device": "NoSuchCard", "port": str(tmp_path / "no-such-port")}


def test_it_swaps_in_what_devices_always_have():
    scanner = ideal(Hardware(lead_screw="M01", motors=(3, 4, 1))).plan(LINES).scanner
    assert scanner.focus == Stage(step=2.5e-6, motors=(3, 4, 1))
    assert scanner.baseline == Baseline()
    assert scanner.receiver.channels == ("receive", "probe")
    assert scanner.receiver.delay is not None


def test_a_finer_screw_lowers_the_top_speed():
    (violation,) = ideal(Hardware(lead_screw="M01")).plan(LINES).violations
    assert "top speed is 15 mm/s" in violation.message


def test_missing_devices_give_one_message_and_replace_no_file(absent, tmp_path):
    path = tmp_path / "scan.mdf"
    path.write_text("an earlier scan")
    with pytest.raises(ScannerError) as caught:
        ideal(Hardware(**absent)).acquire(LINES, path=path, overwrite=True)
    assert all(words in str(caught.value) for words in ("NI-DAQmx", "no-such-port", "doctor"))
    assert caught.value.scan is None
    assert path.read_text() == "an earlier scan"


@pytest.mark.parametrize(
    ("settings", "parts", "words"),
    [
        ({}, {"receiver": Receiver(sample_rate=3e6)}, "whole fraction of 100 MHz"),
        ({}, {"receiver": Receiver(sample_rate=5e6)}, "up to 3.3 MS/s"),
        ({"probe_sensitivity": 0.5}, {"drive": Drive(amplitude=0.02)}, "would read 10 V"),
        ({"home": (-0.027, 0.027, 0.1)}, {}, "home switch of z"),
    ],
)
def test_the_devices_limits_are_checked_before_they_are_opened(absent, settings, parts, words):
    with pytest.raises(LimitError, match=words):
        ideal(Hardware(**absent, **settings), **parts).acquire(LINES)


@pytest.mark.parametrize(
    "bad",
    [
        {"device": "Dev1/ai0,Dev2"},
        {"drive_channel": "ai0"},
        {"receive_channel": "ai1"},
        {"trigger_line": 0},
        {"port": "spy://COM3"},
        {"baud_rate": 115200},
        {"trigger_output": 3},
        {"lead_screw": "E1"},
        {"reverse": "w"},
        {"max_voltage": 11},
    ],
)
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Hardware(**bad)
