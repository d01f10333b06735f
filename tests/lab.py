"""Records as another lab would make them, from the float64 reference and none of our readers."""

import functools
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from tests.reference import reference_signal, straight

LEAD = 2  # periods before t = 0


@functools.cache
def voltage(sources=((0, 0, 0, 3e-6),), periods=0, start=(0, 0, 0), slew=(0, 0, 0), frequency=1e4):
    """Coil volts as a function of time, for 1 µg at each of `sources` (x, y, z, tau).

    The field-free point is at its largest z at t = 0. With no `periods` the focus is at rest.
    """
    path = straight(start, slew)
    settings = {"frequency": frequency, "samples": 400, "oversampling": 5 if periods else 25}
    count = periods + 2 * LEAD if periods else 1
    signal = sum(
        reference_signal(
            source[:3],
            1e-9,
            tau=source[3],
            focus=lambda t: path(t - LEAD / frequency),
            periods=count,
            **settings,
        ).ravel()
        for source in sources
    )
    times = np.arange(len(signal) + 1) / (400 * frequency)
    if periods:
        return CubicSpline(times[:-1] - LEAD / frequency, signal)
    return CubicSpline(times, np.r_[signal, signal[0]], bc_type="periodic")


def feedthrough(times, frequency, volts=2e-4):
    """The drive's pick-up, with an amplifier's third and fifth harmonics."""
    angle = 2 * np.pi * frequency * times
    return volts * (np.sin(angle + 0.7) + 4e-3 * np.sin(3 * angle + 1) + 2e-3 * np.cos(5 * angle))


def write_mdf(
    path, data, *, size=200, frequency=1e4, gradient=(-4.8, 2.4, 2.4), focus=None, **extra
):
    """A scan as the MDF standard describes it, with one 15 mT drive channel of phase -pi/2.

    `extra` fields replace or add to these, by the last part of their name; None leaves one out.
    """
    frames, periods, channels = extra.pop("counts", np.shape(data)[:3])
    focus = np.zeros((periods, 3)) if focus is None else focus
    groups = {
        "": {"version": "2.1.0", "time": "2026-01-31T09:05:07.250"},
        "experiment": {"isSimulation": np.int8(1)},
        "scanner": {"topology": "FFP" if any(gradient) else "MPS"},
        "acquisition": {
            "numFrames": frames,
            "numPeriodsPerFrame": periods,
            "numAverages": 1,
            "gradient": np.tile(np.diag(gradient), (periods, 1, 1, 1)),
            "offsetField": (-focus * gradient)[:, None],
            **dict.fromkeys(["numPeriods", "_offsetFieldInterpolation"]),
        },
        "acquisition/drivefield": {
            "baseFrequency": frequency * 200,
            "divider": [[200]],
            "cycle": 1 / frequency,
            "strength": np.full((periods, 1, 1), 0.015),
            "phase": np.full((periods, 1, 1), -np.pi / 2),
            "waveform": [[b"sine"]],
            "_direction": None,
        },
        "acquisition/receiver": {
            "numChannels": channels,
            "bandwidth": size * frequency / 2,
            "numSamplingPoints": size,
            "unit": "V",
            **dict.fromkeys(["dataConversionFactor", "transferFunction", "transferfunction"]),
        },
        "measurement": {"data": data, "isBackgroundFrame": np.zeros(frames, np.int8)},
    }
    with h5py.File(path, "w") as file:
        for group, fields in groups.items():
            for name, value in fields.items():
                if (value := extra.pop(name, value)) is not None:
                    file[f"{group}/{name}"] = value
        for name, value in extra.items():
            file[name if "/" in name else f"measurement/{name}"] = value
    return path


def tau_at(image, position):
    """Tau in the voxel nearest `position`."""
    axes = image.x, image.y, image.z
    return image.tau[
        tuple(np.abs(axis - x).argmin() for axis, x in zip(axes, position, strict=True))
    ]


def sample_data(name):
    """A file of other groups' measurements; the test skips without it."""
    path = Path(os.environ.get("MPITWIN_SAMPLE_DATA", "unset"), name)
    if not path.is_file():
        pytest.skip("MPITWIN_SAMPLE_DATA does not hold the measured files")
    return path
