"""Inputs that break registration tools, with the right result for each."""

import dask.array as da
import numpy as np
import pytest
from helpers import (
    ball,
    gaussian,
    inner_points,
    recovery_error,
    removed,
    rotation,
    texture,
    warped_pair,
)
from scipy import ndimage

from napari_laglddmm import Image, InputError, iterate, register
from napari_laglddmm.images.intensities import noise_variance
from napari_laglddmm.numerics.grids import affine_matrix
from napari_laglddmm.quality.figures import measure
from napari_laglddmm.samples import SAMPLES


def scene(shape, spacing):
    """Two blobs in a field 5.12 wide, whatever the resolution."""
    blobs = sum(
        ball(shape, size, np.array(at) - spacing / 2, spacing, edge=0.12)
        for size, at in ((1.1, (2, 2.2)), (0.5, (3.9, 3.6)))
    )
    return Image(blobs, spacing, spacing / 2)


@pytest.mark.parametrize("order", [1, -1])
def test_one_object_at_two_resolutions(order):
    result = register(*[scene((32, 32), 0.16), scene((256, 256), 0.02)][::order])
    points = np.array([[2, 2.2], [0.9, 2.2], [3.9, 3.6], [3.9, 4.1]])
    np.testing.assert_allclose(result.transform.apply_points(points), points, atol=0.04)
    assert result.warped.data.shape == result.reference.data.shape


def test_units_flips_and_turns_are_honoured():
    reference = texture((40, 48)) * ball((40, 48), 17)
    to_world = rotation(25) @ affine_matrix([0.5, 0.7], [3, -8])
    flipped_in_um = affine_matrix([1000, 1000]) @ to_world @ affine_matrix([-1, 1], [39, 0])
    result = register(
        Image(reference[::-1], affine=flipped_in_um, unit="µm"),
        Image(reference, affine=to_world, unit="mm"),
        prealign="none",
    )
    np.testing.assert_allclose(result.warped.data, reference, atol=2e-3)
    np.testing.assert_allclose(result.transform.apply_points([[9000, 4000]]), [[9, 4]], atol=0.01)
    np.testing.assert_allclose(result.jacobian.data, 1, atol=0.01)
    assert result.warped.unit == "mm"


def test_very_different_anisotropic_spacings():
    def ellipsoid(shape, spacing, centre):
        return Image(ball(shape, 1, centre, np.array(spacing), (50, 14, 18), 0.08), spacing)

    reference = ellipsoid((54, 64, 64), (3, 0.74, 0.74), (80, 23, 23))
    result = register(ellipsoid((11, 34, 34), (16, 1.4, 1.4), (84, 25, 21)), reference)
    np.testing.assert_allclose(result.transform.apply_points([84, 25, 21]), [80, 23, 23], atol=1.5)
    assert np.corrcoef(result.warped.data.ravel(), reference.data.ravel())[0, 1] > 0.98


def test_smoothness_is_isotropic_in_world_space():
    spacing, disc = (2.0, 0.5), ball((40, 160), 36, spacing=np.array([2.0, 0.5]))
    start = np.array([39.0, 39.75])
    moves = []
    for pull in np.eye(2):
        result = register(
            Image(disc, spacing),
            Image(disc, spacing),
            prealign="none",
            template_landmarks=[start],
            reference_landmarks=[start + 2 * pull],
        )
        beside = start + 10 * pull[::-1]
        moves.append((result.transform.apply_points(beside) - beside) @ pull)
    assert moves[0] == pytest.approx(moves[1], rel=0.2)
    assert moves[0] > 0.3


@pytest.mark.parametrize("channels", [3, 4])
def test_colour_is_matched_on_luminance_and_returned_in_colour(channels):
    template, reference, field = warped_pair((48, 64))
    tint = np.array([250, 180, 90, 255])[:channels]
    coloured = [(image[..., None] * tint).astype(np.uint8) for image in (template, reference)]
    result = register(*coloured)
    assert (result.warped.rgb, result.warped.data.shape, result.warped.data.dtype) == (
        True,
        (48, 64, channels),
        np.uint8,
    )
    assert recovery_error(result.transform, field) < 0.3
    np.testing.assert_array_equal(result.transform.apply(coloured[0]), result.warped.data)


def test_a_stack_against_one_image_names_both_shapes_until_a_frame_is_chosen():
    template, reference, field = warped_pair((48, 64))
    stack = np.stack([texture((48, 64), 5), template, texture((48, 64), 6)])
    for given in (stack, Image(stack, spacing=(1, 1))):
        with pytest.raises(InputError, match=r"\(3, 48, 64\).*\(48, 64\)"):
            register(given, reference)
    result = register(Image(stack, spacing=(1, 1)).frame(1), reference)
    assert recovery_error(result.transform, field) < 0.3
    np.testing.assert_array_equal(result.transform.apply(stack)[1], result.warped.data)


def read_only(values):
    values.flags.writeable = False
    return values


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(np.uint8) * 255,
        lambda a: a.astype(np.uint16) * 65535,
        lambda a: a.astype(np.int16) * 2000 - 1000,
        lambda a: a.astype(">f8"),
        lambda a: read_only(a.astype(np.float32)),
        lambda a: np.asfortranarray(a.astype(">u2")),
        lambda a: da.from_array(a, chunks=(13, 17)),
    ],
)
@pytest.mark.first_case_only
def test_every_kind_of_array_gives_the_same_map(convert):
    template, reference = ball((40, 44), 9) > 0.5, ball((40, 44), 11, axes=(1, 1.2)) > 0.5
    expected = register(template, reference).velocity
    for pair in ((convert(template), convert(reference)), (convert(template), reference)):
        result = register(*pair)
        np.testing.assert_array_equal(result.velocity, expected)
        assert np.isfinite(np.asarray(result.warped)).all()


@pytest.mark.parametrize("options", [{}, {"interpolation": "cubic", "dtype": np.uint16}])
def test_a_full_range_step_does_not_wrap_around(options):
    image = texture((32, 32))
    transform = register(ndimage.shift(image, (0, 0.5), mode="nearest"), image).transform
    step = np.where(np.arange(32) < 16, 0, 65535).astype(np.uint16) * np.ones((32, 1), np.uint16)
    row = transform.apply(step, fill=65535, **options)[16, 2:].astype(float)
    assert row[:10].max() < 2000
    assert row[16:].min() > 63000
    assert ((row > 10_000) & (row < 55_000)).any()


@pytest.mark.parametrize("dtype", [np.int32, np.uint32, np.int64, np.uint64])
def test_label_ids_stay_exact(dtype):
    template, reference, _ = warped_pair()
    labels = np.array([0, 7, 2**24 + 1], dtype)[np.digitize(template, [0.4, 0.6])]
    moved = register(template, reference).transform.apply_labels(labels)
    assert moved.dtype == dtype
    assert set(np.unique(moved)) == {0, 7, 2**24 + 1}
    assert (moved == np.array([0, 7, 2**24 + 1])[np.digitize(reference, [0.4, 0.6])])[
        4:-4, 4:-4
    ].mean() > 0.9


@pytest.mark.parametrize("fault", [np.nan, np.inf, 1e9])
@pytest.mark.parametrize("distance", ["lncc", "ssd"])
def test_faulty_pixels_are_ignored(fault, distance):
    template, reference, field = warped_pair((64, 72))
    template[30, 30] = reference[12, 50] = fault
    if np.isnan(fault):
        template[:4], reference[:, -4:] = fault, fault
    result = register(template, reference, distance=distance)
    assert recovery_error(result.transform, field, 8) < 0.3
    assert np.isfinite(result.warped.data).all()


@pytest.mark.parametrize(("background", "contrast"), [(-1024, 1500), (255, -200)])
def test_the_background_continues_beyond_the_border(background, contrast):
    template, reference = (
        background + contrast * ball((48, 48), 9, centre) for centre in ((18, 20), (26, 27))
    )
    result = register(template, reference)
    assert np.abs(result.warped.data - reference).max() < 0.05 * abs(contrast)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"template": np.zeros((32, 32))}, "template is constant"),
        ({"reference": np.full((32, 32), 7)}, r"reference is constant \(7\)"),
        ({"template": np.full((32, 32), np.nan)}, "no finite value"),
        ({"template": np.zeros((0, 32))}, "none empty"),
        ({"template": np.ones(32)}, "2 or 3 spatial axes"),
        ({"template": "a.tif"}, "does not exist"),
        ({"template": np.ones((32, 32), complex)}, "real numbers"),
        ({"reference_mask": np.zeros((32, 32))}, "mask is empty"),
        (
            {"template": Image(texture((32, 32)), origin=(500, 0)), "prealign": "none"},
            "do not overlap",
        ),
    ],
)
def test_nothing_to_match_is_an_error(change, message):
    with pytest.raises(InputError, match=message):
        register(**{"template": texture((32, 32)), "reference": texture((32, 32), 1), **change})


def test_a_volume_of_eight_voxels_gets_a_verdict():
    values = np.random.default_rng(0).random((2, 2, 2, 2))
    with pytest.warns(UserWarning, match="The registration failed"):
        register(*(Image(each, rgb=False) for each in values))


def test_images_far_apart_are_found():
    image = texture((40, 40))
    result = register(Image(image, origin=(500, -300)), image)
    np.testing.assert_allclose(result.transform.apply_points([520, -280]), [20, 20], atol=0.1)


@pytest.mark.parametrize(
    "shape", [(5, 64, 64), (3, 48, 64), (1, 64, 64), (64, 1, 48), (2, 20, 20), (7, 9), (65, 47)]
)
@pytest.mark.parametrize("model", ["intensity", "mass"])
def test_thin_small_and_odd_shapes(shape, model):
    long = np.array(shape) > 5
    centre, size = (np.array(shape) - 1) / 2, min(np.array(shape)[long]) / 4
    template, reference = (ball(shape, size, centre + shift * long) for shift in (size / 4, 0))
    steps = list(iterate(template, reference, model=model))
    for step in (steps[0], steps[len(steps) // 2], steps[-1]):
        assert step.warped.data.shape == step.jacobian.data.shape == shape
    assert removed(steps[-1].warped, template, reference) > 0.8
    assert np.median(steps[-1].jacobian.data) == pytest.approx(1, abs=0.2)
    assert steps[-1].folds == 0
    short = [n for n in shape if 1 < n <= 5]
    assert all(set(short) <= set(record.shape) for record in steps[-1].history)


@pytest.mark.parametrize(("first", "second"), [((1, 48, 56), (48, 56)), ((48, 56), (1, 48, 56))])
def test_an_axis_of_length_one_on_one_side_only(first, second):
    template, reference, _ = warped_pair()
    result = register(template.reshape(first), reference.reshape(second))
    plain = register(template, reference)
    assert result.warped.data.shape == second
    # On the template's very edge, rounding decides between its value and the background.
    cells = np.argwhere(np.ones(reference.shape))
    from_edge = np.array(template.shape) / 2 - np.abs(
        plain.transform.inverse.apply_points(cells) - (np.array(template.shape) - 1) / 2
    )
    clear = np.abs(from_edge).min(1) > 0.01
    assert clear.mean() > 0.99
    np.testing.assert_allclose(
        result.warped.data.ravel()[clear], plain.warped.data.ravel()[clear], atol=1e-3
    )


def test_image_and_point_move_together():
    start, end = (14.0, 35.0), (20.0, 29.0)
    result = register(
        ball((48, 56), 6, start), ball((48, 56), 6, end), prealign="none", distance="ssd"
    )
    np.testing.assert_allclose(ndimage.center_of_mass(result.warped.data), end, atol=0.2)
    np.testing.assert_allclose(result.transform.apply_points(start), end, atol=0.3)


def test_growth_has_a_jacobian_below_one_in_any_storage_order():
    small, large = ball((48, 56), 8, (22, 25)), ball((48, 56), 12, (22, 25))
    jacobian = register(small, large).jacobian.data
    assert jacobian[large > 0.5].max() < 1
    assert jacobian[large > 0.5].mean() == pytest.approx((8 / 12) ** 2, abs=0.06)
    turned = affine_matrix([[0, -1], [1, 0]], [47, 0])
    other = register(
        *(Image(image[::-1].T, affine=turned) for image in (small, large))
    ).jacobian.data
    np.testing.assert_allclose(other.T[::-1], jacobian, atol=1e-3)


@pytest.mark.filterwarnings("ignore:The registration failed")
def test_folds_from_a_tiny_alpha_are_counted_and_explained():
    result = register(*SAMPLES["c_shape"].make(), distance="ssd", prealign="none", alpha=1e-7)
    assert result.folds == (result.jacobian.data <= 0).sum() > 0
    assert result.history[-1].folds > 0
    assert result.verdict.grade != "good"
    assert "Raise alpha" in measure(result).summary()


@pytest.mark.parametrize("factors", [(1000, 1), (1, 1000), (1e-3, 1e-3)])
@pytest.mark.parametrize(
    "options", [{}, {"regularizer": "curvature", "alpha": 2.0}, {"model": "mass"}], ids=str
)
def test_scales_of_intensity_and_length_do_not_matter(factors, options):
    template, reference, _ = warped_pair()
    (gain, spacing), points = factors, inner_points(template.shape)
    expected = register(template, reference, **options).transform.apply_points(points)
    scaled = register(Image(template * gain, spacing), Image(reference * gain, spacing), **options)
    assert (
        np.abs(scaled.transform.apply_points(points * spacing) / spacing - expected).mean() < 0.02
    )


@pytest.mark.parametrize("model", ["intensity", "mass"])
@pytest.mark.parametrize("shape", [(40, 44), (20, 22, 24)])
def test_the_same_image_twice_comes_back_unblurred(shape, model):
    image = texture(shape, grain=0.7) + gaussian(shape, 3).astype(np.float32)
    result = register(image, image, model=model)
    np.testing.assert_allclose(result.warped.data, image, atol=1e-4)
    np.testing.assert_allclose(result.jacobian.data, 1, atol=1e-3)


def test_inputs_are_not_changed():
    template, reference, _ = warped_pair()
    template[3, 3] = np.nan
    copies = template.copy(), reference.copy()
    for model in ("intensity", "mass"):
        assert register(template, reference, model=model).warped.data.shape == reference.shape
    np.testing.assert_array_equal((template, reference), copies)


def test_noise_is_estimated_beside_padding_and_thin_lines_are_no_noise():
    noisy, lines = np.zeros((2, 120, 120))
    noisy[30:90, 30:90] = np.random.default_rng(0).normal(5, 0.3, (60, 60))
    lines[10::24] = lines[:, 10::24] = 1
    assert noise_variance(noisy) == pytest.approx(0.09, rel=0.15)
    assert noise_variance(lines) == 0
