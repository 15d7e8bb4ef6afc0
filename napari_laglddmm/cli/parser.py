"""The commands' arguments. Those of the settings derive from `Settings`."""

import argparse
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from napari_laglddmm.presets import PRESETS
from napari_laglddmm.settings import Settings, options


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **keywords)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of `laglddmm` and its commands."""
    parser = _Parser(
        prog="laglddmm",
        description="Diffeomorphic registration of 2D and 3D images by Lagrangian LDDMM.",
    )
    parser.add_argument("--version", action="version", version=version("napari-laglddmm"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, output: str | None = None) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary)
        if output:
            added.add_argument(
                "-o", "--output", type=Path, required=True, metavar=output, help="where to write"
            )
            added.add_argument("--force", action="store_true", help="replace earlier output")
            added.add_argument("--quiet", action="store_true", help="show no progress bar")
            added.add_argument(
                "--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster"
            )
        return added

    demo = command("demo", "Open napari with the widget and a sample.")
    demo.add_argument(
        "sample",
        nargs="?",
        default="c_shape",
        help="c_shape (default), gaussian, cardiac_pet, gated_pet, sections or mouse_pet",
    )

    register = command(
        "register",
        "Register two images. Writes the warped image, the Jacobian, the transform and a report.",
        "DIR",
    )
    register.add_argument("template", type=Path, help="the moving image")
    register.add_argument("reference", type=Path, help="the fixed image")
    for role in ("template", "reference"):
        register.add_argument(
            f"--{role}-mask",
            type=Path,
            metavar="FILE",
            help=f"match the {role} only where this is not zero",
        )
        register.add_argument(
            f"--{role}-landmarks",
            type=Path,
            metavar="FILE",
            help=f"points in the {role}: a table, or Slicer's .fcsv or .mrk.json",
        )
        register.add_argument(
            f"--{role}-frame",
            type=frame_index,
            default=(),
            metavar="I[,J]",
            help=f"the frame or channel of the {role} to use",
        )

    register.add_argument(
        "--initial",
        type=Path,
        action="append",
        metavar="TRANSFORM",
        help="start from this; the result includes it",
    )
    for flag, text in (
        ("--keep-rigid", "a mask on the template; each connected piece keeps its shape"),
        ("--within", "a mask on the reference; nothing outside it changes from --initial"),
    ):
        register.add_argument(flag, type=Path, metavar="FILE", help=text)
    register.add_argument(
        "--extra-pair",
        type=Path,
        nargs=2,
        action="append",
        default=[],
        metavar=("TEMPLATE", "REFERENCE"),
        help="match these too, such as a second stain or labels; may be repeated",
    )
    register.add_argument(
        "--extra-weight",
        type=float,
        action="append",
        default=[],
        metavar="W",
        help="the weight of each extra pair, in their order; default: 1",
    )

    apply = command(
        "apply",
        "Carry an image, labels, points or shapes from template to reference space.",
        "FILE",
    )
    export = command(
        "export",
        "Write a transform as a displacement field or a matrix for ITK and ANTs, or as a .laglddmm "
        "file.",
        "FILE",
    )
    measure = command(
        "measure",
        "Write a table of each labelled region's volume before and after, displacement and Dice.",
        "FILE",
    )
    for added in (apply, export, measure):
        added.add_argument(
            "transform",
            type=Path,
            help=f"a .laglddmm file{' of a pair or a series' * (added is apply)}, or ITK's .mat, "
            ".tfm, .h5 or displacement field",
        )
        for flag, link, text in (
            ("--then", lambda name: (Path(name), False), "go on through this transform"),
            ("--then-inverse", lambda name: (Path(name), True), "go on through its inverse"),
        ):
            added.add_argument(
                flag,
                dest="then",
                type=link,
                action="append",
                default=[],
                metavar="TRANSFORM",
                help=f"{text}; may be repeated",
            )
        added.add_argument(
            "--inverse",
            action="store_true",
            help="go from reference to template space, through the whole chain",
        )
        added.add_argument(
            "--like", type=Path, metavar="IMAGE", help="the image whose grid the output takes"
        )
    measure.add_argument("input", type=Path, metavar="labels", help="labels on the template")
    measure.add_argument(
        "--reference-labels", type=Path, metavar="FILE", help="labels on the reference, for Dice"
    )
    apply.add_argument(
        "input",
        type=Path,
        help="an image, a table of points, QuPath's .geojson, or Slicer's .fcsv or .mrk.json",
    )
    for flag, text in (
        ("from", "the frame of a series on which the input lies, by number or name"),
        ("to", "the frame to carry it to, or all; in a folder -o, files get the frames' names"),
    ):
        apply.add_argument(f"--{flag}", dest=f"{flag}_frame", metavar="FRAME", help=text)
    apply.add_argument("--labels", action="store_true", help="keep the ids exactly")
    apply.add_argument(
        "--interpolation", choices=["linear", "cubic"], default="linear", help="default: linear"
    )
    apply.add_argument(
        "--model", choices=["intensity", "mass"], help="what to keep; default: as registered"
    )
    apply.add_argument("--time", type=float, default=1.0, help="go only this far, from 0 to 1")

    series = command(
        "series",
        "Register every frame of a stack to one of them, or to their mean. Run it again to resume.",
        "DIR",
    )
    series.add_argument(
        "stack",
        type=Path,
        nargs="+",
        help="an image whose first axis is time, or a file for each frame, section or round",
    )
    series.add_argument(
        "--thickness",
        type=float,
        metavar="LENGTH",
        help="from one section to the next, in their unit; they then make a volume",
    )
    series.add_argument(
        "--rounds",
        action="store_true",
        help="write the channels of all frames as one image; implied if their channels differ",
    )
    series.add_argument(
        "--reference",
        type=frame_or_mean,
        default=0,
        metavar="FRAME",
        help="a number, or mean; default: 0",
    )
    series.add_argument(
        "--mode",
        choices=["fixed", "chain", "movie", "sections"],
        default="fixed",
        help="fixed: each frame to the reference. chain: to its neighbour, composed. movie: shake "
        "and smooth bending in many frames of one scene, fast. "
        "sections: undo what cutting did to each section",
    )
    series.add_argument(
        "--channel",
        type=number_or_name,
        help="the one to register on, by number or name; the others are carried along",
    )

    series.add_argument(
        "--reference-mask", type=Path, metavar="FILE", help="match only where this is not zero"
    )

    batch = command(
        "batch",
        "Register each pair in a table, and write a summary. Run it again to resume.",
        "DIR",
    )
    batch.add_argument("pairs", type=Path, help="a CSV with the columns template and reference")

    for added in (register, apply, batch):
        added.add_argument(
            "--point-space",
            choices=["world", "voxel", "lps", "ras"],
            help="what the points' numbers are; default: world for columns x, y and z, voxel for "
            "napari's axis-0 and so on, and for Slicer's files what they state",
        )
    for added in (apply, series):
        added.add_argument(
            "--keep-dtype", action="store_true", help="round to the input's type, not float32"
        )
    for added in (register, series):
        added.add_argument(
            "--format",
            metavar="EXTENSION",
            help="of the images written, such as nii.gz; default: like the input",
        )
    for added in (register, series, batch):
        added.add_argument(
            "--strict", action="store_true", help="exit with 3 unless every grade is good"
        )
        _add_settings(added)
    return parser


def frame_index(text: str) -> tuple[int, ...]:
    """Parse indices separated by commas."""
    return tuple(int(part) for part in text.split(","))


def frame_or_mean(text: str) -> int | str:
    return text if text == "mean" else int(text)


def number_or_name(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text


def _add_settings(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("settings", "Each flag overrides the preset or the file.")
    start = group.add_mutually_exclusive_group()
    start.add_argument("--preset", choices=list(PRESETS), metavar="NAME", help=", ".join(PRESETS))
    start.add_argument("--settings", type=Path, metavar="FILE", help="a saved settings file")
    for option in options().values():
        default = Settings.model_fields[option.name].default
        text = f"{option.help} Takes {option.allowed}; default: {default}.".replace("%", "%%")
        switch: dict[str, Any] = {"nargs": "?", "const": "true"} if option.kind == "boolean" else {}
        group.add_argument(f"--{option.name.replace('_', '-')}", metavar="V", help=text, **switch)
