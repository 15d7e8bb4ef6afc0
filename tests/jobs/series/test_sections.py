"""mode="sections": what cutting did is undone, and the specimen keeps its shape."""

from argparse import Namespace

import numpy as np
import pytest
from cut_stacks import cut, in_specimen, scatter

from napari_laglddmm import Image, InputError, load_series, register_series
from napari_laglddmm.jobs.series import steps
from napari_laglddmm.jobs.series.sections.links import Links, neighbours
from napari_laglddmm.jobs.series.sections.order import mirrored_sections, misplaced_sections
from napari_laglddmm.transforms.series.cutting import Cutting

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The registration failed")]
SIZES = [(88, 88), (91, 88), (84, 100), (88, 85), (96, 90), (88, 88)]


def codes(series):
    return {i: each.codes for i, each in enumerate(series.verdicts) if each.codes}


@pytest.fixture(scope="module")
def cone(tmp_path_factory):
    """Unequal sections of a cone, at any rotation. One is stained darker, and one is in colour."""
    planes, truth = cut(6, growth=0.03, angle=180, sizes=SIZES)
    planes[2], planes[4] = planes[2].clip(0) ** 2, planes[4][..., None] * np.float32([1, 0.8, 0.5])
    images = [Image(each, (2, 2), unit="um") for each in planes]
    options = {"mode": "sections", "thickness": 5, "work_dir": tmp_path_factory.mktemp("cone")}
    return images, truth, register_series(images, **options), options


def test_the_cutting_is_undone_and_the_cone_stays_a_cone(cone):
    _, truth, series, _ = cone
    assert series.notes == ()
    assert scatter(series, truth, spacing=2) < 0.5
    places = in_specimen(series, truth, range(6), spacing=2)
    sizes = places.std(1).mean(1)
    # A chain would shrink the last section by 15%, onto the first.
    assert sizes.max() / sizes.min() < 1.05


def test_the_volume_has_its_spacing_and_cuts_no_section(cone):
    series = cone[2]
    volume = series.warped
    assert (volume.spacing, volume.unit, volume.rgb) == ((5, 2, 2), "um", True)
    labels = series.apply_labels([np.ones(size, np.uint8) for size in SIZES])
    assert labels.shape == volume.data.shape[:3]
    for transform, size in zip(series.transforms, SIZES, strict=True):
        corners = transform.apply_points(2 * (np.argwhere(np.ones((2, 2))) * size - 0.5))
        cells = (corners - volume.origin[1:]) / 2
        assert (cells > -0.51).all()
        assert (cells < np.array(labels.shape[1:]) - 0.49).all()
    assert [each.shape for each in series.inverse.apply_labels(labels)] == SIZES
    assert [each.data.shape[:2] for each in series.inverse.apply(volume)] == SIZES
    assert series.mean.data.shape == volume.data.shape[1:]


def test_sections_reopen_and_resume(cone, tmp_path, monkeypatch):
    images, _, series, options = cone
    series.save(tmp_path / "block.laglddmm")
    again = load_series(tmp_path / "block.laglddmm").apply(images)
    assert again.spacing == (5, 2, 2)
    np.testing.assert_array_equal(again, series.warped)
    monkeypatch.setattr(steps, "Registration", None)
    np.testing.assert_array_equal(register_series(images, **options).warped, series.warped)


def test_bad_sections_are_named_and_harm_no_other():
    planes, truth = cut(7, seed=1)
    planes[0] = 0 * planes[0]
    planes[2] = planes[2][:, ::-1]
    planes[4][:, 44:] = np.pad(planes[4][:, 44:-5], [(0, 0), (5, 0)])
    series = register_series(np.array(planes), mode="sections")
    assert codes(series) == {0: ("blank-frame",), 2: ("mirror-image",), 4: ("damaged",)}

    def unflipped(section, points):
        return truth(section, points * [1, -1] + [0, 87] if section == 2 else points)

    assert scatter(series, unflipped, [1, 2, 3, 5, 6]) < 0.5


@pytest.mark.long
def test_a_stranger_is_bridged():
    planes, truth = cut(6, seed=1)
    planes[3] = np.random.default_rng(0).random((22, 22)).repeat(4, 0).repeat(4, 1)
    series = register_series(planes, mode="sections")
    assert codes(series) in ({3: ("no-match",)}, {3: ("weak-match",)})
    assert scatter(series, truth, [0, 1, 2, 4, 5]) < 0.5


class KnownLinks(Links):
    """Links whose strength falls with the true distance, and is low across stains and faces."""

    def __init__(self, depths, stains=None, face_down=()):
        self.depths, self.stains, self.face_down = depths, stains or [0] * len(depths), face_down
        self.make(neighbours(range(len(depths)), set()))

    def glance(self, pairs):
        return [
            1.5
            / (1 + 0.6 * abs(self.depths[a] - self.depths[b]))
            / (1 + (self.stains[a] != self.stains[b]))
            / (1 + (((a in self.face_down) != (b in self.face_down)) != flips))
            for a, b, flips in pairs
        ]

    def make(self, pairs):
        for pair in pairs:
            (score,) = self.glance([pair])
            self[pair] = Namespace(score=score, strength=score, verdict=Namespace(grade="good"))


@pytest.mark.parametrize(
    ("depths", "stains", "expected"),
    [
        ([0, 7, 1, 2, 3, 4, 5, 6, 8, 9], None, {1: (7, 8)}),
        ([1, 2, 3, 4, 5, 6, 7, 0], None, {7: (0,)}),
        ([0, 1, 2, 4, 3, 5, 6, 7], None, {3: (4, 5)}),
        ([0, 1, 2, 3, 9, 10, 11, 12], None, {}),
        (range(8), [0, 1] * 4, {}),
        (range(8), [0, 0, 0, 1, 0, 0, 0, 0], {}),
        (range(8), [0] * 4 + [1] * 4, {}),
    ],
)
def test_only_a_section_out_of_order_is_called_so(depths, stains, expected):
    links = KnownLinks(list(depths), stains)
    assert misplaced_sections(links, list(range(len(depths))), set()) == expected


@pytest.mark.parametrize("face_down", [set(), {0}, {3, 4}, {2, 5}, {6, 7, 8}])
def test_the_fewer_sections_are_the_mirrored_ones(face_down):
    assert mirrored_sections(KnownLinks(range(9), None, face_down), range(9), 0) == face_down


def test_two_sections_meet_halfway():
    planes, truth = cut(2)
    first, second = in_specimen(register_series(planes, mode="sections"), truth, [0, 1])
    assert np.linalg.norm(first - second, axis=1).mean() < 0.4


def test_tracks_are_split_into_the_specimen_and_the_cutting():
    rng, heights = np.random.default_rng(0), np.linspace(-1, 1, 40)[:, None, None, None]
    specimen = 8 * heights**2 * np.indices((16, 16)) / 16
    cutting = rng.normal(size=(40, 2, 1, 1)) * np.cos(np.arange(16) / 5)[:, None] * np.ones(16)
    cutting[20] *= 30
    tracks = specimen + cutting
    misses = np.abs(Cutting.learned(tracks, np.ones((16, 16))).of(tracks) - cutting).mean((1, 2, 3))
    assert misses.mean() < np.median(np.abs(cutting)) * 0.6
    assert misses[[19, 21]].max() < 0.4
    assert np.abs(Cutting.learned(specimen, np.ones((16, 16))).of(specimen)).max() < 0.05


def test_bad_input_is_refused_by_name_before_the_work(tmp_path, monkeypatch):
    monkeypatch.setattr(steps, "Registration", None)
    planes, _ = cut(3, 32)
    (tmp_path / "b.png").write_bytes(b"no picture")
    for stack, options, cause in [
        ([planes[0], np.ones((9, 20, 20))], {}, "Frame 1 is 3D"),
        ([planes[0], tmp_path / "b.png"], {}, r"Frame 1: .*b\.png"),
        ([planes[0], planes[1][2:]], {"channel": "DAPI"}, "no channel 'DAPI'"),
        (np.ones((3, 9, 20, 20)), {}, "Sections are 2D"),
        (planes, {"thickness": -1}, "above 0"),
        (planes, {"along": 0}, "along does not go"),
        ([planes[0], 0 * planes[1]], {}, "two sections"),
    ]:
        with pytest.raises(InputError, match=cause):
            register_series(stack, mode="sections", **options)
    with pytest.raises(InputError, match="goes with mode 'sections'"):
        register_series(planes, thickness=2)


def test_a_strangers_neighbour_is_not_called_misplaced():
    class WithStranger(KnownLinks):
        def glance(self, pairs):
            return [0.05 * (b - a) if 3 in (a, b) else 1 for a, b, _ in pairs]

        def make(self, pairs):
            super().make(pairs)
            for link in self.values():
                link.verdict.grade = "good" if link.score == 1 else "check"

    assert misplaced_sections(WithStranger(range(6)), list(range(6)), set()) == {}
