"""DICOM series keep their values, their order and their place."""

import pickle
import shutil

import imagecodecs
import numpy as np
import pytest
import SimpleITK
from dicom_files import AXIAL, dataset_of, item, save, save_gated_pet, save_slice
from helpers import texture
from pydicom import uid
from pydicom.encaps import encapsulate

from napari_laglddmm import InputError, read_image
from napari_laglddmm.images.header import Header, Timing
from napari_laglddmm.images.image import header_of


def flat(value, dtype=np.int16):
    return np.full((4, 6), value, dtype)


def test_each_slice_has_its_own_slope_and_intercept(tmp_path):
    scales = [(1, 0), (0.002, 0), (7.25, -3), (1, -1024)]
    for z, (slope, intercept) in enumerate(scales):
        save_slice(tmp_path, flat(31000), z, RescaleSlope=slope, RescaleIntercept=intercept)
    expected = [31000 * slope + intercept for slope, intercept in scales]
    np.testing.assert_allclose(read_image(tmp_path).data[:, 0, 0], expected, rtol=1e-6)


def test_whole_numbers_stay_whole_and_do_not_wrap(tmp_path):
    for z in range(2):
        save_slice(tmp_path, flat(65000 * z, np.uint16), z, RescaleSlope=1, RescaleIntercept=-1024)
    data = read_image(tmp_path).data
    assert (data.dtype.kind, data[:, 0, 0].tolist()) == ("i", [-1024, 63976])


def test_a_gated_series_is_a_stack_in_time_also_when_lazy(tmp_path, monkeypatch):
    frames = save_gated_pet(tmp_path / "pet" / "nested")
    image = read_image(tmp_path / "pet")
    np.testing.assert_allclose(image.data, frames, atol=frames.max() / 32000)
    assert (image.stack_axes, image.spacing, image.origin) == ("t", (3, 2, 2.5), (0, -7, 5))
    assert header_of(image) == Header(None, Timing(0.125, "s"), "Bq/ml", True, is_anatomical=True)
    monkeypatch.setattr("napari_laglddmm.io.lazy._LARGEST_EAGER_BYTES", 0)
    lazy = pickle.loads(pickle.dumps(read_image(tmp_path / "pet").data))
    np.testing.assert_array_equal(lazy[1, 3:9, 2], image.data[1, 3:9, 2])
    min((tmp_path / "pet" / "nested").iterdir()).unlink()
    with pytest.raises(InputError, match="from 2 to 3 frames each"):
        read_image(tmp_path / "pet")


@pytest.mark.parametrize(
    ("tags", "interval"),
    [
        (lambda t: {"FrameReferenceTime": 1000 * t**2, "InstanceNumber": 9 - t}, None),
        (lambda t: {"TemporalPositionIdentifier": t + 1}, None),
        (
            lambda t: {
                "AcquisitionTime": ["235958", "000000", "000002"][t],
                "AcquisitionDate": f"2020010{1 + (t > 0)}",
            },
            2,
        ),
        (lambda t: {"SeriesInstanceUID": f"1.{9 - t}", "TriggerTime": 50 * t}, 0.05),
    ],
)
def test_frames_are_ordered_by_what_the_scanner_states(tmp_path, tags, interval):
    for t, z in np.ndindex(3, 2):
        save_slice(tmp_path, flat(10 * t + z), z, **tags(t))
    image = read_image(tmp_path)
    assert image.data[..., 0, 0].tolist() == [[0, 1], [10, 11], [20, 21]]
    assert header_of(image).timing == (interval and Timing(interval, "s"))


def test_echoes_are_channels_and_copies_and_scouts_are_left_out(tmp_path):
    for echo, z in np.ndindex(2, 3):
        save_slice(tmp_path, flat(10 * echo + z), z, Modality="MR", EchoNumbers=echo + 1)
    shutil.copy(min(tmp_path.iterdir()), tmp_path / "copy.dcm")
    save_slice(tmp_path, flat(99), 0, ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    image = read_image(tmp_path)
    assert (image.stack_axes, image.data[..., 0, 0].tolist()) == ("c", [[0, 1, 2], [10, 11, 12]])


def test_an_enhanced_file_is_sorted_and_scaled_frame_by_frame(tmp_path):
    order = np.random.default_rng(0).permutation(list(np.ndindex(2, 3))).tolist()
    groups = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, 4 * z])],
            FrameContentSequence=[item(TemporalPositionIndex=t + 1)],
            PixelValueTransformationSequence=[item(RescaleSlope=t + 0.5, RescaleIntercept=z)],
        )
        for t, z in order
    ]
    shared = item(
        PixelMeasuresSequence=[item(PixelSpacing=[1, 2])],
        PlaneOrientationSequence=[item(ImageOrientationPatient=AXIAL)],
    )
    tags = {"PerFrameFunctionalGroupsSequence": groups, "SharedFunctionalGroupsSequence": [shared]}
    save(tmp_path / "a.dcm", np.stack([flat(100)] * 6), Modality="PT", **tags)
    image = read_image(tmp_path / "a.dcm")
    assert (image.spacing, image.data[..., 0, 0].tolist()) == (
        (4, 1, 2),
        [[50, 51, 52], [150, 151, 152]],
    )


def test_gated_spect_follows_its_vectors(tmp_path):
    slots, slices = np.indices((2, 3)).reshape(2, -1) + 1
    save(
        tmp_path / "a.dcm",
        np.stack([flat(10 * t + z) for t, z in zip(slots, slices, strict=True)]),
        Modality="NM",
        ImageType=["ORIGINAL", "PRIMARY", "RECON GATED TOMO", "EMISSION"],
        TimeSlotVector=slots.tolist(),
        SliceVector=slices.tolist(),
        SpacingBetweenSlices=-6,
        PixelSpacing=[6, 6],
        DetectorInformationSequence=[
            item(ImagePositionPatient=[0, 0, 50], ImageOrientationPatient=AXIAL)
        ],
    )
    image = read_image(tmp_path)
    assert (image.origin[0], image.data[..., 0, 0].tolist()) == (38, [[13, 12, 11], [23, 22, 21]])
    assert header_of(image).is_gated_activity


def test_a_tilted_gantry_shears_the_grid(tmp_path):
    for z in range(5):
        save_slice(tmp_path, flat(z), 2 * z, ImageOrientationPatient=[1, 0, 0, 0, 0.96, -0.28])
    place = read_image(tmp_path).affine @ [4, 3, 2, 1]
    np.testing.assert_allclose(place[:3], [8 - 6 * 0.28, -7 + 6 * 0.96, 5 + 5])


def test_projections_are_images_of_their_own(tmp_path):
    tags = {"Modality": "CR", "ImagerPixelSpacing": [0.1, 0.2]}
    save(tmp_path / "a.dcm", flat(5, np.uint8), **tags)
    save(tmp_path / "b.dcm", flat(5, np.uint8), kind="MONOCHROME1", **tags)
    save(tmp_path / "c.dcm", np.stack([flat(1), flat(2)]), Modality="XA", FrameTime=40)
    first, second, cine = (read_image(tmp_path / f"{name}.dcm") for name in "abc")
    assert (first.data.shape, first.spacing, first.data.max(), second.data.max()) == (
        (4, 6),
        (0.1, 0.2),
        5,
        250,
    )
    assert (cine.stack_axes, len(cine.spacing), header_of(cine).timing.interval) == ("t", 2, 0.04)
    with pytest.raises(InputError, match=r"3 readable DICOM series\. Name one file"):
        read_image(tmp_path)


@pytest.mark.parametrize("dtype", [np.uint16, np.int16])
@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (
            uid.JPEGLosslessSV1,
            lambda a: imagecodecs.jpeg8_encode(
                a.view("u2"), lossless=True, predictor=1, bitspersample=16
            ),
        ),
        (uid.JPEGLSLossless, lambda a: imagecodecs.jpegls_encode(a.view("u2"))),
        (
            uid.JPEG2000Lossless,
            lambda a: imagecodecs.jpeg2k_encode(a, codecformat="j2k", reversible=True),
        ),
        (uid.RLELossless, None),
    ],
    ids=["jpeg", "jpeg-ls", "jpeg-2000", "rle"],
)
def test_compressed_pixels(tmp_path, syntax, encode, dtype):
    pixels = (4000 * texture((40, 50)) - 1000 * (dtype == np.int16)).astype(dtype)
    dataset = dataset_of(pixels, Modality="DX")
    if encode:
        dataset.PixelData = encapsulate([bytes(encode(pixels))])
        dataset.file_meta.TransferSyntaxUID, dataset["PixelData"].VR = syntax, "OB"
    else:
        dataset.compress(syntax)
    dataset.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    np.testing.assert_array_equal(read_image(tmp_path / "a.dcm").data, pixels)


@pytest.mark.parametrize("kept", [150, 400, -10])
def test_a_slice_that_ends_early_is_named(tmp_path, kept):
    for z in range(3):
        save_slice(tmp_path, flat(z), z)
    save_slice(tmp_path / "last", flat(3), 3)
    (last,) = (tmp_path / "last").iterdir()
    (tmp_path / "last.dcm").write_bytes(last.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"damaged.*last\.dcm"):
        read_image(tmp_path)


@pytest.mark.parametrize("name", ["ct_head_axial", "pet_STS_001"])
def test_real_series_agree_with_itk(data, name):
    folder = data / "formats" / "dicom" / name
    files = SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(folder)
    theirs, ours = SimpleITK.ReadImage(files, SimpleITK.sitkFloat64), read_image(folder)
    np.testing.assert_allclose(ours.data, SimpleITK.GetArrayFromImage(theirs), rtol=1e-6)
    place = theirs.TransformIndexToPhysicalPoint((3, 5, 40))[::-1]
    np.testing.assert_allclose((ours.affine @ [40, 5, 3, 1])[:3], place, atol=1e-3)


@pytest.mark.parametrize(
    ("tags", "said"),
    [
        ({"NumberOfTimeSlots": 3}, "2 of the 3 time frames"),
        ({"NumberOfSlices": 4}, "3 of the 4 slices"),
    ],
)
def test_pet_with_less_than_it_declares_warns_and_an_empty_file_is_damaged(tmp_path, tags, said):
    for gate, z in np.ndindex(2, 3):
        save_slice(tmp_path, flat(gate), z, Modality="PT", TriggerTime=100 * gate, **tags)
    with pytest.warns(UserWarning, match=said):
        assert read_image(tmp_path).data.shape == (2, 3, 4, 6)
    (tmp_path / "last.dcm").touch()
    with pytest.raises(InputError, match=r"damaged.*last\.dcm is empty"):
        read_image(tmp_path)


@pytest.mark.parametrize(
    ("delays", "seconds", "order"),
    [
        ([250, 247, 252, 245], [10, 11, 12, 13], [0, 1, 2, 3]),
        ([250, 247, 252, 245], [10] * 4, [0, 1, 2, 3]),
        ([5, 2, 7, 0], [10, 11, 12, 13], [0, 1, 2, 3]),
        ([600, 0, 200, 400], [10] * 4, [1, 2, 3, 0]),
    ],
    ids=["perfusion", "without times", "right after the R wave", "gates"],
)
def test_only_gates_are_ordered_by_their_delay(tmp_path, delays, seconds, order):
    for number, (delay, second) in enumerate(zip(delays, seconds, strict=True)):
        tags = {"TriggerTime": delay, "AcquisitionTime": f"1015{second}", "InstanceNumber": number}
        save_slice(tmp_path, flat(number), 0, Modality="MR", **tags)
    image = read_image(tmp_path)
    assert image.data[:, 0, 0, 0].tolist() == order
    assert len(set(seconds)) == 1 or header_of(image).timing == Timing(1, "s")


@pytest.mark.parametrize(
    ("tag", "values"), [("EchoTime", (5, 30)), ("ComplexImageComponent", ("MAGNITUDE", "PHASE"))]
)
def test_echoes_and_phase_are_channels_by_any_tag(tmp_path, tag, values):
    for number, (time, channel) in enumerate(np.ndindex(3, 2)):
        tags = {tag: values[channel], "TemporalPositionIdentifier": time + 1}
        save_slice(tmp_path, flat(number), 0, Modality="MR", **tags)
    assert read_image(tmp_path).data[:, :, 0, 0, 0].tolist() == [[0, 1], [2, 3], [4, 5]]
    min(tmp_path.iterdir()).unlink()
    with pytest.warns(UserWarning, match="differ in their number of frames"):
        read_image(tmp_path)


def test_a_gap_among_the_gates_is_pointed_out(tmp_path):
    for delay in (0, 40, 120):
        save_slice(tmp_path, flat(delay), 0, Modality="MR", TriggerTime=delay)
    with pytest.warns(UserWarning, match="gates .* unevenly spaced"):
        read_image(tmp_path)
