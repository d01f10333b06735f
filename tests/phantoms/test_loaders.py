import itertools
import math

import nibabel
import numpy as np
import pytest
from PIL import Image

from phantoms import Particle, load_phantom

MM = 1e-3


def lumps(phantom):
    """Each filled voxel's centre in mm, with its iron in µg and tau in µs."""
    positions, iron, tau = phantom.parts[0].sources(np.full(3, 1e3))
    return {
        tuple(np.round(position / MM, 4)): (round(mass * 1e9, 4), round(time * 1e6, 4))
        for position, mass, time in zip(positions, iron, tau, strict=True)
    }


def save_nifti(path, values, affine, unit="mm"):
    image = nibabel.Nifti1Image(np.asarray(values, np.float32), affine)
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)
    return path


@pytest.fixture
def volume():
    values = np.zeros((2, 3, 5))
    values[0, 0, 0], values[1, 0, 3], values[0, 2, 4] = 1, 2, 5
    return values


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "P", "I;16"])
def test_a_picture_has_z_to_the_right_and_x_upwards(tmp_path, mode):
    pixels = np.zeros((2, 5), np.uint8)
    pixels[0, 0], pixels[1, 3] = 255, 85
    wide = mode == "I;16"
    picture = Image.fromarray(pixels.astype(np.uint16) * 257 if wide else pixels)
    (picture if wide else picture.convert(mode)).save(tmp_path / "a.PNG")
    phantom = load_phantom(
        tmp_path / "a.PNG", Particle(tau=3e-6), iron_mass=4e-9, voxel_size=(2 * MM, 0, MM)
    )
    assert lumps(phantom) == {(1, 0, -2): (3, 3), (-1, 0, 1): (1, 3)}


def test_dark_ink_on_a_clear_ground(tmp_path):
    pixels = np.zeros((1, 3, 4), np.uint8)
    pixels[0, 0], pixels[0, 2] = (255, 255, 255, 255), (0, 0, 0, 255)
    Image.fromarray(pixels).save(tmp_path / "a.png")
    phantom = load_phantom(tmp_path / "a.png", concentration=5, voxel_size=MM, invert=True)
    assert lumps(phantom) == {(0, 0, 1): (5, 0)}


def test_arrays_of_iron_and_tau(tmp_path, volume):
    np.save(tmp_path / "iron.npy", np.asfortranarray(volume * 1e-9))
    np.save(tmp_path / "tau.npy", np.where(volume, volume + 1, np.nan))
    phantom = load_phantom(
        tmp_path / "iron.npy",
        voxel_size=(MM, 2 * MM, 3 * MM),
        center=(10 * MM, 0, 0),
        tau_map=tmp_path / "tau.npy",
        tau_unit=1e-6,
    )
    assert lumps(phantom) == {(9.5, -2, -6): (1, 2), (10.5, -2, 3): (2, 3), (9.5, 2, 6): (5, 6)}


def test_a_flat_array_is_an_x_z_plane(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[0, 0, 1], [0, 0, 0]], bool))
    phantom = load_phantom(tmp_path / "a.npy", iron_mass=1e-9, voxel_size=MM)
    assert lumps(phantom) == {(-0.5, 0, 1): (1, 0)}


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, 1, 1), (1, -1, -1)])
def test_nifti_voxels_lie_where_the_affine_says(tmp_path, volume, order, signs):
    affine = np.eye(4)
    affine[:3, :3] = np.diag(np.multiply(signs, (1, 2, 0.5)))[list(order)]
    affine[:3, 3] = 3, -7, 11
    iron = save_nifti(tmp_path / "iron.nii.gz", volume, affine)
    tau = save_nifti(tmp_path / "tau.nii", volume[..., None] * 2e-6, affine)
    expected = {
        tuple(nibabel.affines.apply_affine(affine, index)): (volume[*index], 2 * volume[*index])
        for index in np.argwhere(volume)
    }
    assert lumps(load_phantom(iron, concentration=1, tau_map=tau)) == expected


def test_nifti_units_are_read_and_never_assumed(tmp_path, volume):
    metres = save_nifti(tmp_path / "m.nii", volume, np.diag([MM, MM, MM, 1]), "meter")
    unknown = save_nifti(tmp_path / "u.nii", volume, np.eye(4), "unknown")
    with pytest.raises(ValueError, match="states no unit of length"):
        load_phantom(unknown, iron_mass=8e-9)
    expected = {(0, 0, 0): (1, 0), (1, 0, 3): (2, 0), (0, 2, 4): (5, 0)}
    assert lumps(load_phantom(metres, iron_mass=8e-9)) == expected
    assert lumps(load_phantom(unknown, iron_mass=8e-9, length_unit=MM)) == expected


def test_tilted_volumes_and_shifted_tau_maps_are_refused(tmp_path, volume):
    tilted, shifted = np.eye(4), np.eye(4)
    tilted[:2, :2], shifted[0, 3] = [[0.8, -0.6], [0.6, 0.8]], 1
    with pytest.raises(ValueError, match="tilted"):
        load_phantom(save_nifti(tmp_path / "a.nii", volume, tilted), iron_mass=1e-9)
    iron = save_nifti(tmp_path / "b.nii", volume, np.eye(4))
    tau = save_nifti(tmp_path / "c.nii", volume * 1e-6, shifted)
    with pytest.raises(ValueError, match="spacing or origin"):
        load_phantom(iron, iron_mass=1e-9, tau_map=tau)


CORNERS = np.array([(1, 2, 3), (4, 2, 3), (1, 8, 3), (1, 2, 12)], float)
TETRAHEDRON = CORNERS[[(0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)], :]


def stl_bytes(triangles, binary):
    if binary:
        facets = (np.r_[0, 0, 0, t.ravel()].astype("<f4").tobytes() + b"\0\0" for t in triangles)
        return b"solid".ljust(80) + len(triangles).to_bytes(4, "little") + b"".join(facets)
    loops = ("".join(f"vertex {x:e} {y:e} {z:e}\n" for x, y, z in t) for t in triangles)
    facets = (f"facet normal 0 0 0\nouter loop\n{loop}endloop\nendfacet\n" for loop in loops)
    return f"solid a\n{''.join(facets)}endsolid a\n".encode()


@pytest.mark.parametrize("binary", [True, False])
def test_a_solid_keeps_its_volume_centroid_and_bounds(tmp_path, binary):
    (tmp_path / "a.stl").write_bytes(stl_bytes(TETRAHEDRON, binary))
    phantom = load_phantom(tmp_path / "a.stl", concentration=2, length_unit=MM, voxel_size=MM / 4)
    positions, iron, _ = phantom.parts[0].sources(np.full(3, 1e3))
    assert phantom.iron_mass == pytest.approx(2 * (3 * 6 * 9 / 6) * MM**3, rel=0.005)
    assert iron @ positions / iron.sum() == pytest.approx(CORNERS.mean(axis=0) * MM, abs=1e-5)
    np.testing.assert_allclose(phantom.bounds / MM, [(1, 2, 3), (4, 8, 12)])


def test_a_cavity_stays_empty(tmp_path):
    inner = CORNERS.mean(axis=0) + (TETRAHEDRON[:, ::-1] - CORNERS.mean(axis=0)) / 2
    (tmp_path / "a.stl").write_bytes(stl_bytes(np.r_[TETRAHEDRON, inner], binary=True))
    phantom = load_phantom(tmp_path / "a.stl", concentration=1, length_unit=MM, voxel_size=MM / 4)
    assert phantom.iron_mass == pytest.approx(27 * 7 / 8 * MM**3, rel=0.005)


@pytest.mark.parametrize(
    ("content", "settings", "complaint"),
    [
        (stl_bytes(TETRAHEDRON[:3], True), {}, "closed surface"),
        (stl_bytes(TETRAHEDRON, True)[:-50], {}, "cut short"),
        (stl_bytes(TETRAHEDRON, False)[:-40], {}, "cut short"),
        (stl_bytes(TETRAHEDRON * math.nan, True), {}, "damaged"),
        (stl_bytes(TETRAHEDRON, True), {"length_unit": None}, "give length_unit"),
        (stl_bytes(TETRAHEDRON, True), {"length_unit": 1.0}, "check length_unit"),
        (stl_bytes(TETRAHEDRON, True), {"voxel_size": 1e-6}, "larger voxel_size"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_solids_are_refused(tmp_path, content, settings, complaint):
    (tmp_path / "a.stl").write_bytes(content)
    with pytest.raises(ValueError, match=complaint):
        load_phantom(tmp_path / "a.stl", **{"iron_mass": 1e-9, "length_unit": MM} | settings)


@pytest.mark.parametrize("name", ["a.npy", "a.png", "a.nii", "a.nii.gz"])
@pytest.mark.parametrize("kept", [0.0, 0.02, 0.7])
def test_files_that_are_cut_short_are_refused(tmp_path, name, kept):
    path, values = tmp_path / name, np.random.default_rng(0).integers(255, size=(40, 30))
    if name == "a.npy":
        np.save(path, values)
    elif name == "a.png":
        Image.fromarray(values.astype(np.uint8)).save(path)
    else:
        save_nifti(path, values, np.eye(4))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match="cut short"):
        load_phantom(path, iron_mass=1e-9, voxel_size=None if "nii" in name else MM)


def test_absurd_declared_sizes_are_refused_from_the_header(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5,) * 3}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="declares 1,000,000,000,000,000 voxels"):
        load_phantom(tmp_path / "a.npy", voxel_size=MM)
    header = nibabel.Nifti1Header()
    header.set_data_shape((30_000,) * 3)
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(4))
    with pytest.raises(ValueError, match="declares 27,000,000,000,000 voxels"):
        load_phantom(tmp_path / "a.nii")


@pytest.mark.parametrize(
    ("values", "settings", "complaint"),
    [
        ([[1.0, math.nan]], {"iron_mass": 1e-9}, "holds nan"),
        ([[1.0, -1.0]], {"iron_mass": 1e-9}, "holds -1"),
        ([[0, 0]], {}, "no iron"),
        ([[1, 0]], {}, "too much to be iron in kg"),
        ([[{}, {}]], {}, "holds object"),
        ([1e-9, 0], {}, "shape"),
        ([[1e-9]], {"voxel_size": None}, "give voxel_size"),
        ([[1]], {"iron_mass": 1e-9, "concentration": 1}, "keep one"),
        ([[1]], {"iron_mass": 1e-9, "invert": True}, "no meaning"),
        ([[3]], {"iron_mass": 1e-9, "tau_map": "a.npy"}, "give tau_unit"),
    ],
)
def test_bad_arrays_are_refused(tmp_path, monkeypatch, values, settings, complaint):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.array(values))
    with pytest.raises(ValueError, match=complaint):
        load_phantom("a.npy", **{"voxel_size": MM} | settings)
