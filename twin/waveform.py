"""From the flux at a few focus positions and drive values to the voltage at every sample.

The flux is a cosine series in the drive's phase, with coefficients that are polynomials in time
on each panel. Both are differentiated exactly, so no finite difference can shift the signal.
"""

import functools
import math

import numpy as np
from numpy import float32

from scanner.checks import Array
from scanner.parallel import kernel
from twin.panels import NODES, TO_POWERS, Panels
from twin.species import drive_angles

_STENCIL = 8  # samples in the polynomial that the Debye filter integrates over each step
_LEAP = 8  # steps that it takes at once
RUN_IN = _STENCIL // 2 + _LEAP - 1
_CHUNK = 2048  # samples, so that the filter works in the first-level cache
_ROUNDING = 4e-7  # a few float32 steps
_DIFFERENTIATE = np.diag(np.arange(1.0, NODES), k=1)  # on monomial coefficients


@functools.lru_cache(maxsize=32)
def _to_cosines(drives: int) -> Array:
    n = np.arange(drives)
    return np.asarray(np.cos(np.outer(drive_angles(drives), n)) * np.where(n, 2, 1) / drives)


def _cosine_series(flux: Array) -> Array:
    """The series in the drive's phase of `flux` (n, nodes, drives), in the same shape.

    Far from every source the flux is large and nearly constant. Terms that hold only its
    rounding error are dropped, since differentiating would raise them above the signal.
    """
    drives = flux.shape[-1]
    series = (flux.reshape(-1, drives) @ _to_cosines(drives)).reshape(flux.shape)
    size = np.abs(series).max(axis=1)
    tail = np.maximum.accumulate(size[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(series * (tail > _ROUNDING / math.sqrt(drives) * tail[:, :1])[:, None])


@functools.lru_cache(maxsize=32)
def _waves(harmonics: int, samples: int, phase_lag: float, order: int) -> Array:
    """Each cos(n phase) at the samples, differentiated `order` times: (harmonics, samples).

    `phase_lag` is omega tau, for a Debye relaxation in the periodic state.
    """
    n = np.arange(harmonics)[:, None]
    waves = np.exp(2j * np.pi * n * np.arange(samples) / samples)
    return np.ascontiguousarray(((1j * n) ** order / (1 + 1j * n * phase_lag) * waves).real)


def periodic_voltage(flux: Array, tau: float, frequency: float, samples: int) -> Array:
    """One steady period, (n, samples) in V, from `flux` (n, drives) in Wb at a resting focus."""
    omega, series = 2 * math.pi * frequency, _cosine_series(flux[:, None])[:, 0]
    return np.asarray(-omega * series @ _waves(flux.shape[1], samples, omega * tau, 1))


@functools.lru_cache(maxsize=32)
def _rates_to_voltage(harmonics: int, samples: int) -> Array:
    waves = [_waves(harmonics, samples, 0.0, order) for order in (1, 0)]
    return -np.concatenate(waves, dtype=float32)


def voltage_tables(flux: Array, panels: Panels, frequency: float, samples: int) -> Array:
    """The unrelaxed voltage at each sample of a period, as a polynomial in time on each panel.

    `flux` (kinds, panels * NODES, drives) is in Wb. Returns (kinds, panels, NODES, samples) in V.
    """
    kinds, drives = len(flux), flux.shape[2]
    series = _cosine_series(flux.reshape(-1, NODES, drives))
    powers = TO_POWERS @ series.reshape(kinds, -1, NODES, drives)
    slopes = _DIFFERENTIATE @ powers * (2 / np.diff(panels.edges))[:, None, None]
    rates = np.concatenate([2 * math.pi * frequency * powers, slopes], axis=-1, dtype=float32)
    tables = rates.reshape(-1, 2 * drives) @ _rates_to_voltage(drives, samples)
    return np.asarray(tables.reshape(kinds, -1, NODES, samples))


@kernel
def evaluate_table(table: Array, edges: Array, out: Array) -> None:
    """Fill the flat `out` from one kind's voltage table; the panels' `edges` are in samples."""
    samples = table.shape[2]
    n = 0
    for panel in range(len(table)):
        end = min(math.ceil(edges[panel + 1]), len(out)) if panel + 1 < len(table) else len(out)
        step = 2 / (edges[panel + 1] - edges[panel])
        while n < end:
            phase = n % samples
            run = min(samples - phase, end - n)
            c, some = table[panel], slice(phase, phase + run)
            c0, c1, c2, c3 = c[0, some], c[1, some], c[2, some], c[3, some]
            c4, c5, c6, c7 = c[4, some], c[5, some], c[6, some], c[7, some]
            first, target = float32((n - edges[panel]) * step - 1), out[n : n + run]
            for i in range(run):
                u = first + float32(step) * float32(np.int32(i))
                high = c4[i] + u * (c5[i] + u * (c6[i] + u * c7[i]))
                target[i] = c0[i] + u * (c1[i] + u * (c2[i] + u * (c3[i] + u * high)))
            n += run


@functools.lru_cache(maxsize=256)
def _debye_filter(steps: float) -> tuple[Array, float32]:
    """Taps and decay of y[n] = decay y[n - 8] + taps . x[n - 11 : n + 4]; tau is `steps` samples.

    One step of it is the exact response to the polynomial through eight samples, so it adds no
    lag. Eight steps are taken at once, which frees neighbouring outputs to be computed together.
    """
    offsets = np.arange(_STENCIL) - _STENCIL // 2
    taps, decay = (offsets == 0).astype(float), 0.0
    if steps > 0:
        # The kernel exp(-s) over the last step, with s in units of tau; it is nil past 40.
        span, decay = min(1 / steps, 40), math.exp(-1 / steps)
        nodes, weights = np.polynomial.legendre.leggauss(40)
        s = span * (nodes + 1) / 2
        moments = (span / 2 * weights * np.exp(-s)) @ np.vander(-s * steps, _STENCIL)
        taps = np.linalg.solve(np.vander(offsets, _STENCIL).T, moments)
    taps = np.r_[np.convolve(taps, decay ** np.arange(_LEAP)[::-1]), decay**_LEAP]
    # Subnormal products are many times slower than zeros.
    taps = np.where(np.abs(taps) > 1e-12, taps, 0).astype(float32)
    return taps[:-1], taps[-1]


def add_relaxed(voltage: Array, tau_samples: float, first: int, stride: int, total: Array) -> None:
    """Relax the flat `voltage`, and add every `stride`-th sample from `first` on to `total`.

    The filter starts from zero, `RUN_IN` samples in, and needs three to spare at the end.
    """
    _relax(voltage, *_debye_filter(tau_samples), first - RUN_IN, stride, total)


@kernel
def _relax(x: Array, taps: Array, decay: float32, first: int, stride: int, total: Array) -> None:
    y = np.zeros(_LEAP + _CHUNK, float32)
    own_taps = taps.copy()  # a fresh array cannot alias y, so its values stay in registers
    done = 0
    end = first + (len(total) - 1) * stride + 1
    for start in range(0, end, _CHUNK):
        count, inputs = min(_CHUNK, end - start), x[start:]
        for i in range(count):
            forcing = float32(0)
            for k in range(_STENCIL + _LEAP - 1):
                forcing += own_taps[k] * inputs[i + k]
            y[i + _LEAP] = forcing
        for i in range(count):
            y[i + _LEAP] += decay * y[i]
        wanted = y[_LEAP + first + done * stride - start : _LEAP + count]
        target, kept = total[done:], (len(wanted) + stride - 1) // stride
        for i in range(kept):
            target[i] += wanted[np.uint64(i * stride)]
        done += kept
        for i in range(_LEAP):
            y[i] = y[_CHUNK + i]
