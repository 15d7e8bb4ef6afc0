"""More pairs in the distance: a second stain, or labels."""

import dask.array as da
import numpy as np
import pytest
from helpers import ball, recovery_error, smooth_field, texture, tissue, warped_pair
from scipy import ndimage

from napari_laglddmm import Image, InputError, load_transform, register, write_image
from napari_laglddmm.cli import main

SHAPE = (64, 72)
FIELD = smooth_field(SHAPE, 4)


def bent(image, order=3):
    return ndimage.map_coordinates(image, np.indices(SHAPE) + FIELD, order=order, mode="nearest")


@pytest.fixture(scope="module")
def stains():
    """One stain shows the left third, and the other the rest."""
    left = ndimage.gaussian_filter(1.0 * (np.indices(SHAPE)[1] < 24), 1.5)
    first, second = tissue(SHAPE) * left, tissue(SHAPE, 5) * (1 - left)
    return (bent(first), first), (bent(second), second)


@pytest.mark.parametrize("way", ["arrays", "other contrast", "own grids", "lazy"])
def test_a_second_stain_finds_the_motion_where_the_first_is_blank(stains, way):
    main_pair, (template, reference) = stains
    extra = {
        "arrays": (template, reference),
        "other contrast": (np.cos(3 * template), reference),
        "own grids": (
            Image(template[::-1], (-1, 1), (63, 0)),
            Image(reference[:, 20:], (1, 1), (0, 20)),
        ),
        "lazy": (da.from_array(template, 32), da.from_array(reference, 32), 2),
    }[way]
    alone, both = (register(*main_pair, extra_pairs=pairs) for pairs in ([], [extra]))
    assert (
        recovery_error(both.transform, FIELD) < 0.4 < 0.8 < recovery_error(alone.transform, FIELD)
    )
    assert both.folds == 0


def test_a_weight_of_zero_changes_nothing(stains):
    alone, both = (register(*stains[0], extra_pairs=p) for p in ([], [(*stains[1], 0)]))
    np.testing.assert_array_equal(both.warped.data, alone.warped.data)


@pytest.mark.parametrize("count", [3, 12])
def test_labels_guide_the_match_whatever_their_ids(stains, count):
    seeds = np.random.default_rng(0).random((count, 2, 1, 1)) * 64
    parts = np.linalg.norm(np.indices(SHAPE) - seeds, axis=1).argmin(0)
    ids = np.random.default_rng(1).permutation(1000)[:count] + 1
    fixed = np.where(ball(SHAPE, 28) > 0.5, ids[parts], 0)
    moving = bent(fixed, order=0)
    moving[2:6, 2:6] = 5000  # An id without a partner is background.
    alone, guided = (register(*stains[0], extra_pairs=p) for p in ([], [(moving, fixed)]))
    before, after = (
        (each.transform.apply_labels(moving) != fixed)[fixed > 0].mean() for each in (alone, guided)
    )
    assert after < before / 2
    assert "matched as labels" in " ".join(guided.notes)


def test_labels_guide_a_density_in_3d_and_stay_within_a_slab():
    shape = (8, 32, 32)
    moving, fixed = (ball(shape, size, axes=(9, 1, 1)) > 0.5 for size in (6, 9))
    density = 1 + texture(shape) / 50
    result = register(density, density, model="mass", extra_pairs=[(moving, fixed, 50)])
    moved = result.transform.apply_labels(moving)
    assert 2 * (moved & fixed).sum() / (moved.sum() + fixed.sum()) > 0.9
    assert result.warped.data.sum() == pytest.approx(density.sum(), rel=2e-3)


def test_bad_extra_pairs_are_refused():
    template, reference, _ = warped_pair()
    ones, far = (reference > 0.5).astype(int), Image(reference, (1, 1), (500, 0))
    for pairs, options, cause in [
        ((template, reference), {}, "must be a list of"),
        ([(template, reference, -1)], {}, "weight of extra pair 1"),
        ([(template, reference, "1")], {}, "weight of extra pair 1"),
        (
            [(template, reference), (template[1:], reference)],
            {},
            "template of extra pair 2 has shape",
        ),
        ([(template, 0 * reference)], {}, "reference of extra pair 1 is constant"),
        ([(template, far)], {}, "does not overlap"),
        ([(far, reference)], {}, "template of extra pair 1 does not overlap"),
        ([(ones, 2 * ones)], {}, "no id but 0 in common"),
        ([(template, reference)], {"blockwise": True}, "blockwise"),
    ]:
        with pytest.raises(InputError, match=cause):
            register(template, reference, extra_pairs=pairs, **options)


def test_the_commands_take_extra_pairs_and_a_start(stains, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, image in zip("trab", (*stains[0], *stains[1]), strict=True):
        write_image(image, f"{name}.npy")
    register(*stains[0], max_iterations=2).transform.save("rough.laglddmm")
    line = "register t.npy r.npy -o one --initial rough.laglddmm --extra-pair a.npy b.npy"
    assert main([*line.split(), "--extra-weight", "1", "--extra-weight", "2"]) == 1
    assert main([*line.split(), "--initial", "rough.laglddmm"]) == 1
    assert main([*line.split(), "--extra-weight", "1.5"]) == 0
    (tmp_path / "pairs.csv").write_text(
        "template;reference;initial;extra_template;extra_reference;extra_weight\n"
        "t.npy;r.npy;rough.laglddmm;a.npy;b.npy;1,5\n"
    )
    assert main(["batch", "pairs.csv", "-o", "all"]) == 0
    for folder in ("one", "all/pair_001"):
        assert recovery_error(load_transform(f"{folder}/transform.laglddmm"), FIELD) < 0.4
