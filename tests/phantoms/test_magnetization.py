import numpy as np
import pytest
from scipy.stats import lognorm

from phantoms import fit_particle
from tests.lab import sample_data
from tests.reference import SATURATION, langevin_over_argument

MU0 = 4e-7 * np.pi
FIELD = np.geomspace(1e-4, 1, 40)


def curve(field, diameter, spread):
    """Equal shares of the volume, at the quantiles of the distribution."""
    sizes = lognorm(spread or 1e-9, scale=diameter).ppf((np.arange(4000) + 0.5) / 4000)
    q = np.outer(field, SATURATION * np.pi * sizes**3 / (6 * 1.380649e-23 * 300))
    return np.mean(q * langevin_over_argument(np.abs(q)), axis=1)


@pytest.mark.parametrize(("diameter", "spread"), [(25e-9, 0), (18e-9, 0.25), (12e-9, 0.5)])
@pytest.mark.parametrize("unit", [1e-9, 1e5])
def test_it_recovers_the_sizes_in_any_unit(diameter, spread, unit):
    particle = fit_particle(FIELD, unit * curve(FIELD, diameter, spread), tau=2e-6)
    assert particle.diameter == pytest.approx(diameter, rel=2e-3)
    assert particle.spread == pytest.approx(spread, abs=5e-3)
    assert particle.tau == 2e-6


def test_a_noisy_loop_on_a_diamagnetic_holder():
    field = np.r_[-FIELD[::-1], 0, FIELD]
    noise = 2e-3 * np.random.default_rng(0).standard_normal(field.size)
    particle = fit_particle(field, curve(field, 20e-9, 0.3) - 0.3 * field + noise, background=True)
    assert particle.diameter == pytest.approx(20e-9, rel=0.01)
    assert particle.spread == pytest.approx(0.3, abs=0.01)


def test_a_poor_fit_warns():
    with pytest.warns(UserWarning, match="suits this curve poorly"):
        fit_particle(FIELD, curve(FIELD, 20e-9, 0.3) - 0.6 * FIELD)


@pytest.mark.parametrize(
    ("field", "values", "message"),
    [
        (FIELD / MU0, FIELD, "multiply A/m by mu0"),
        (FIELD, FIELD[1:], "rows of one length"),
        (FIELD, FIELD * np.nan, "must be finite"),
        (FIELD, -FIELD, "does not rise"),
        (FIELD, FIELD, "nearly straight"),
    ],
)
def test_bad_curves_are_refused(field, values, message):
    with pytest.raises(ValueError, match=message):
        fit_particle(field, values)


def test_a_measured_curve_reaches_half_its_maximum_where_it_should():
    strength, measured, error = np.loadtxt(sample_data("bender/FSL-DCM_data.txt")).T
    particle = fit_particle(MU0 * strength, measured, error)
    shape = curve(MU0 * strength, particle.diameter, particle.spread)
    fitted = shape * (shape @ measured) / (shape @ shape)
    assert np.sqrt(np.mean(((fitted - measured) / error) ** 2)) < 1
    assert np.interp(fitted.max() / 2, fitted, strength) == pytest.approx(4850, rel=0.05)
