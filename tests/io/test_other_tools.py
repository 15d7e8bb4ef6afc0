"""Files that other tools wrote are read as those tools mean them, or refused by name."""

import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile
import yaozarrs
import zarr

from napari_laglddmm import Image, InputError, load_transform, read_image, write_image
from napari_laglddmm.images.labels import looks_like_labels
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.io.formats.itk import access
from napari_laglddmm.io.images import members

GRAIN = np.random.default_rng(0).integers(0, 200, (4, 6, 8)).astype(np.uint8)


def itk_text(path, *transforms):
    lines = ["#Insight Transform File V1.0"]
    for number, (kind, *parameters) in enumerate(transforms):
        lines += [f"#Transform {number}", f"Transform: {kind}_double_2_2"]
        names = ("Parameters", "FixedParameters")
        lines += [f"{name}: {each}" for name, each in zip(names, parameters, strict=False)]
    path.write_text("\n".join([*lines, ""]))
    return path


def moved(path, point=(0, 0)):
    return load_transform(path).inverse.apply_points(point)


def test_linear_kinds_without_a_class_load_alone_and_in_a_chain(tmp_path):
    doubling = ("MatrixOffsetTransformBase", "2 0 0 2 2 3", "1 1")
    shift = ("Rigid2DTransform", "0 10 20", "0 0")
    np.testing.assert_allclose(moved(itk_text(tmp_path / "a.txt", doubling)), [2, 1])
    chain = itk_text(tmp_path / "b.tfm", ["CompositeTransform"], doubling, shift)
    np.testing.assert_allclose(moved(chain), [42, 21])


def test_several_transforms_and_unknown_kinds_are_refused_by_name(tmp_path):
    shift = ("TranslationTransform", "1 2", "")
    with pytest.raises(InputError, match="several transforms"):
        load_transform(itk_text(tmp_path / "a.tfm", shift, shift))
    SimpleITK.WriteTransform(SimpleITK.AffineTransform(2), tmp_path / "a.mat")
    (tmp_path / "b.mat").write_bytes(2 * (tmp_path / "a.mat").read_bytes())
    with pytest.raises(InputError, match="several transforms"):
        load_transform(tmp_path / "b.mat")
    with pytest.raises(InputError, match="holds a Kernel"):
        load_transform(itk_text(tmp_path / "a.tfm", ("Kernel", "1", "1")))


def test_a_typed_transform_needs_no_last_line_end_unless_that_may_hide_a_cut(tmp_path):
    path = itk_text(tmp_path / "a.tfm", ("AffineTransform", "1 0 0 1 2 3", "0 0"))
    path.write_text(path.read_text().rstrip())
    np.testing.assert_allclose(moved(path), [3, 2])
    path.write_text(path.read_text() + ".5")
    with pytest.raises(InputError, match="end the last line"):
        load_transform(path)


def nifti_field(path, slices=4, intent=1007, name=""):
    vectors = np.zeros((8, 8, slices, 1, 3), np.float32) + np.float32([1, 2, 0])
    file = nibabel.Nifti1Image(vectors, np.diag([-1.0, -1, 1, 1]))
    file.header.set_intent(intent, name=name, allow_unknown=True)
    file.to_filename(path)
    return path


@pytest.mark.parametrize("slices", [1, 4])
@pytest.mark.parametrize(("intent", "expected"), [(1007, [0, 6, 5]), (1006, [0, 2, 3])])
def test_a_nifti_fields_intent_gives_its_signs(tmp_path, slices, intent, expected):
    path = nifti_field(tmp_path / "a.nii", slices, intent)
    np.testing.assert_allclose(moved(path, (0, 4, 4)), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("intent", "name", "maker"),
    [(1007, "NREG_TRANS", "NiftyReg"), (1007, "Mapping", "SPM"), (2006, "", "FSL")],
)
def test_another_tools_field_is_refused_by_name(tmp_path, intent, name, maker):
    with pytest.raises(InputError, match=maker):
        load_transform(nifti_field(tmp_path / "a.nii.gz", 4, intent, name))


@pytest.mark.parametrize("kind", ["in micrometres", "rescaled by the sform"])
@pytest.mark.parametrize("is_reachable", [True, False])
def test_a_nifti_image_meets_a_transform_where_itk_has_it(
    tmp_path, monkeypatch, kind, is_reachable
):
    file, path = nibabel.Nifti1Image(GRAIN, None), tmp_path / "a.nii"
    if kind == "in micrometres":
        file.header.set_zooms((1000, 1000, 1000))
        file.header.set_xyzt_units("micron")
    else:
        file.header.set_sform(np.diag([-2.0, -2, 2, 1]), "aligned")
    file.to_filename(path)
    SimpleITK.WriteTransform(
        shift := SimpleITK.TranslationTransform(3, (0, 2, 0)), tmp_path / "a.tfm"
    )
    theirs = SimpleITK.Resample(SimpleITK.ReadImage(path), shift, SimpleITK.sitkNearestNeighbor)
    monkeypatch.setattr(access, "is_plain", lambda p: is_reachable or tmp_path not in p.parents)
    ours = load_transform(tmp_path / "a.tfm").apply_labels(path, like=path)
    np.testing.assert_array_equal(ours, SimpleITK.GetArrayFromImage(theirs))


@pytest.mark.parametrize("name", ["Müller", "数据"])
def test_itk_is_given_only_names_that_it_can_open(tmp_path, monkeypatch, name):
    folder, given = tmp_path / name, []
    monkeypatch.setattr(access, "is_plain", lambda path: str(path).isascii())
    for function in ("ReadTransform", "WriteTransform", "WriteImage"):
        real = getattr(SimpleITK, function)
        monkeypatch.setattr(
            SimpleITK, function, lambda *a, real=real: given.append(a[-1]) or real(*a)
        )
    write_image(GRAIN, folder / f"{name}.mha")
    header = f"NDims = 3\nDimSize = 8 6 4\nElementType = MET_UCHAR\nElementDataFile = {name}.raw\n"
    (folder / "a.mhd").write_bytes(header.encode())
    (folder / f"{name}.raw").write_bytes(GRAIN.tobytes())
    for file in (f"{name}.mha", "a.mhd"):
        np.testing.assert_array_equal(read_image(folder / file), GRAIN)
    assert (folder / "a.mhd").read_bytes() == header.encode()
    shift = load_transform(itk_text(folder / "a.tfm", ("TranslationTransform", "1 2", "")))
    for ending in (".mat", ".tfm", ".nii.gz", ".nrrd", ".mha"):
        shift.export_itk(folder / f"{name}{ending}", like=Image(GRAIN[0]))
        np.testing.assert_allclose(moved(folder / f"{name}{ending}", (1, 1)), [3, 2])
    assert {each.isascii() for each in given} == {True}


SPACE = "space dimension: 3\nspace directions: (1,0,0) (0,1,0) (0,0,2)\nspace origin: (1,2,3)\n"


@pytest.mark.parametrize(
    ("fields", "page", "expected"),
    [
        (SPACE + 'space units: "µm" "µm" "µm"', "utf-8", ("um", (2, 1, 1), (3, 2, 1))),
        (SPACE + 'space units: "µm" "µm" "mm"', "latin-1", ("um", (2000, 1, 1), (3000, 2, 1))),
        ('spacings: 8 8 0.04\nunits: "nm" "nm" "microns"', "ascii", ("nm", (40, 8, 8), (0, 0, 0))),
        (
            "spacings: 1 1 4\naxis mins: 1 2 3\ncenters: node node cell",
            "ascii",
            (None, (4, 1, 1), (5, 2, 1)),
        ),
        ('spacings: 2 3 40\nunits: "um" "um" "ms"', "ascii", ("um", (3, 2), (0, 0))),
        ("axis mins: 0 0 0\naxis maxs: 16 12 4", "ascii", (None, (1, 2, 2), (0.5, 1, 1))),
    ],
)
def test_nrrd_keeps_its_units_and_origin(tmp_path, fields, page, expected):
    header = f"NRRD0004\ntype: uint8\ndimension: 3\nsizes: 8 6 4\nencoding: raw\n{fields}\n"
    (tmp_path / "a.nhdr").write_bytes(header.encode(page) + "data file: Größe.raw\n".encode())
    (tmp_path / "Größe.raw").write_bytes(GRAIN.tobytes())
    image = read_image(tmp_path / "a.nhdr")
    assert (image.unit, image.spacing, image.origin) == expected
    np.testing.assert_array_equal(image, GRAIN)


@pytest.mark.parametrize("unit", ["Å", "pm", "in", "Micrometre"])
def test_a_length_survives_each_format_in_words_that_others_know(tmp_path, unit):
    image = Image(GRAIN, (2, 3, 3), unit=unit)
    for ending in (".nii", ".nrrd", ".mha", ".tif", ".ome.tif", ".ome.zarr"):
        write_image(image, tmp_path / f"a{ending}")
        found = read_image(tmp_path / f"a{ending}")
        assert found.unit
        assert found.spacing[0] * unit_factor(found.unit, image.unit) == pytest.approx(2)
    axes = zarr.open_group(tmp_path / "a.ome.zarr").attrs["ome"]["multiscales"][0]["axes"]
    assert axes[0]["unit"] in ("angstrom", "picometer", "inch", "micrometer")
    stated = tifffile.xml2dict(tifffile.tiffcomment(tmp_path / "a.ome.tif"))["OME"]["Image"]
    assert stated["Pixels"]["PhysicalSizeXUnit"] == unit.replace("Micrometre", "µm")


def test_an_ome_tiff_takes_its_own_image_from_its_companion(tmp_path):
    def ome(number, inner):
        space = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
        return f'<?xml version="1.0"?><OME xmlns="{space}" UUID="urn:uuid:{number}">{inner}</OME>'

    images = ""
    for well in (1, 2):
        pointer = ome(well, '<BinaryOnly MetadataFile="plate.companion.ome" UUID="urn:uuid:0"/>')
        options = {"description": pointer, "metadata": None, "photometric": "minisblack"}
        tifffile.imwrite(tmp_path / f"{well}.ome.tif", GRAIN + well, **options)
        images += (
            '<Image><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="8" SizeY="6" SizeZ="4" '
            f'SizeC="1" SizeT="1" PhysicalSizeX="0.5" PhysicalSizeY="0.5" PhysicalSizeZ="{well}">'
            f'<TiffData PlaneCount="4"><UUID FileName="{well}.ome.tif">urn:uuid:{well}</UUID>'
            "</TiffData></Pixels></Image>"
        )
    with pytest.raises(InputError, match="companion file that is missing"):
        read_image(tmp_path / "2.ome.tif")
    (tmp_path / "plate.companion.ome").write_text(ome(0, images))
    image = read_image(tmp_path / "2.ome.tif")
    assert (image.spacing, image.unit) == ((2, 0.5, 0.5), "um")
    np.testing.assert_array_equal(image, GRAIN + 2)
    assert tmp_path / "plate.companion.ome" in members(tmp_path / "2.ome.tif")


def test_ome_zarr_0_6_is_read_and_what_is_beyond_is_named(tmp_path):
    group = zarr.create_group(tmp_path / "a.zarr")
    group.create_array("0", data=GRAIN)
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    worlds = [{"name": "atlas", "axes": axes[:2]}, {"name": "stage", "axes": axes}]

    def read(version, *steps):
        way = {"type": "sequence", "output": {"name": "stage"}, "transformations": steps}
        levels = [{"path": "0", "coordinateTransformations": [way]}]
        pyramid = {"coordinateSystems": worlds, "datasets": levels}
        group.attrs["ome"] = {"version": version, "multiscales": [pyramid]}
        return read_image(tmp_path / "a.zarr")

    scale, shift = (
        {"type": "scale", "scale": [2, 3, 4]},
        {"type": "translation", "translation": [1, 2, 3]},
    )
    image = read("0.6", scale, shift)
    assert (image.spacing, image.origin, image.unit) == ((2, 3, 4), (1, 2, 3), "um")
    with pytest.raises(InputError, match="'rotation'"):
        read("0.6", {"type": "rotation", "rotation": np.eye(3).tolist()})
    axes.reverse()
    with pytest.warns(UserWarning, match="axes as xyz"):
        read("0.6", scale)
    with pytest.raises(InputError, match=r"OME-Zarr 0\.10"):
        read("0.10", scale)


def test_labels_reopen_from_ome_zarr_as_labels_however_they_look(tmp_path):
    transform = load_transform(itk_text(tmp_path / "a.tfm", ("TranslationTransform", "1 2", "")))
    for move, is_labels in ((transform.apply_labels, True), (transform.apply, False)):
        write_image(move(Image(GRAIN[0])), tmp_path / "a.zarr")
        yaozarrs.validate_zarr_store(tmp_path / "a.zarr")
        assert looks_like_labels(read_image(tmp_path / "a.zarr"), "a") == is_labels
