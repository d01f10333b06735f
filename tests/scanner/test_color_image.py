import numpy as np
import pytest
from matplotlib.colors import to_rgb

from scanner import ColorImage
from scanner.image import TAU_COLORS


def profile(intensity, tau):
    maps = (np.array(values, float)[None, None] for values in (intensity, tau))
    z = np.arange(len(tau)) * 0.25e-3
    return ColorImage(**dict(zip(("intensity", "tau"), maps, strict=True)), x=[0], y=[0], z=z)


def test_the_overlay_is_the_colour_of_tau_times_the_intensity():
    image = profile([4, 2, 4, 4, -1], [2e-6, 4e-6, 9e-6, np.nan, 3e-6])
    low, high, beyond, masked, negative = image.rgb((2e-6, 4e-6))[0, 0]
    assert low == pytest.approx(to_rgb(TAU_COLORS[0]))
    assert 2 * high == pytest.approx(to_rgb(TAU_COLORS[-1]))
    assert beyond == pytest.approx(2 * high)
    assert masked[0] == masked[1] == masked[2] > 0
    assert not negative.any()


def test_the_scale_follows_the_peaks_even_dim_ones_and_not_the_haze():
    z = np.arange(240.0)
    intensity = 0.15 + np.exp(-(((z - 50) / 8) ** 2)) + 0.2 * np.exp(-(((z - 190) / 8) ** 2))
    tau = np.select([z < 80, z > 160], [2e-6, 4e-6], 30e-6)
    assert profile(intensity, tau).tau_range() == pytest.approx((2e-6, 4e-6))


def test_one_tracer_gets_one_colour():
    colors = profile([1, 1, 1], [3e-6, 3.001e-6, 2.999e-6]).rgb()[0, 0]
    assert np.ptp(colors, axis=0).max() < 0.02


def test_a_pixel_with_no_intensity_is_black_and_leaves_the_rest_alone():
    lit, unknown = profile([2, np.nan], [2e-6, 2e-6]).rgb((2e-6, 4e-6))[0, 0]
    assert lit == pytest.approx(to_rgb(TAU_COLORS[0]))
    assert not unknown.any()


def test_an_empty_image_is_black():
    assert not profile([0, 0], [np.nan, np.nan]).rgb().any()


@pytest.mark.parametrize("bad", [(4e-6, 2e-6), (2, 4), 3e-6, (0, np.nan)])
def test_a_bad_range_is_refused(bad):
    with pytest.raises(ValueError, match="tau_range"):
        profile([1], [3e-6]).rgb(bad)
