"""The script and the command that do what Register would."""

import shlex
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.keeping.sources import Source
from napari_laglddmm.gui.actions.series.running import read_series
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.pair import LIMITS, ROLES
from napari_laglddmm.gui.state.request import Request
from napari_laglddmm.gui.state.series import SeriesInputs
from napari_laglddmm.gui.state.settings_choice import differences
from napari_laglddmm.images.image import Image, as_stack, grid_of, single_frame, with_data
from napari_laglddmm.images.placing import placed_file
from napari_laglddmm.images.space import Space
from napari_laglddmm.images.units import is_length
from napari_laglddmm.io.images import read_image, read_labels
from napari_laglddmm.io.incoming import taken_in_as_stack
from napari_laglddmm.jobs.start import start_of
from napari_laglddmm.settings import Settings
from napari_laglddmm.transforms.series.lists import padded_stack


@dataclass(frozen=True, eq=False)
class _Input:
    """An image that a run takes, and how it is had from its layer."""

    image: Image
    source: Source
    index: tuple[int, ...] = ()
    test: str = ""
    """What makes a mask of the values, such as " == 0"."""
    owner: Image | None = None

    @cached_property
    def files(self) -> list[Path]:
        files = self.source.files()
        return [] if files[1:] and self.index else files

    @cached_property
    def is_as_stored(self) -> bool:
        """Whether the files alone give it, with its place."""
        if not self.files or "==" in self.test or "any" in self.test:
            return False
        if self.files[1:]:
            stack = taken_in_as_stack(self.files)
            stored = (
                stack if isinstance(stack, Image) else padded_stack([*map(single_frame, stack)])
            )
        else:
            stored = (read_labels if self.source.kind == "labels" else read_image)(self.files[0])
            stored = as_stack(stored) if self.index or self.image.stack_axes else stored
            stored = placed_file(stored, Space.of(self.owner)) if self.owner else stored
        unit = stored.unit if is_length(stored.unit) else None
        return grid_of(stored).matches(grid_of(self.image)) and unit == self.image.unit

    def python(self) -> str:
        names = [str(each) for each in self.files]
        if self.is_as_stored and not self.index:
            return repr(names if names[1:] else names[0])
        part = "".join(f"[{i}]" for i in self.index) + self.test
        values = f"viewer.layers[{self.source.name!r}].data"
        if self.is_standalone:
            values = f"read_image({names[0]!r}).data{part}"
        elif self.source.is_multiscale:
            values = f"[level{part} for level in {values}]"
        else:
            values += part
        place = f"affine={self.image.affine.tolist()!r}, unit={self.image.unit!r}"
        return f"Image({values}, {place}, rgb={self.image.rgb})"

    @property
    def is_standalone(self) -> bool:
        return self.is_as_stored or len(self.files) == 1

    def paths(self, takes_frame: bool) -> list[str]:
        name = repr(self.source.name)
        if not self.files:
            raise InputError(f"A command needs files. Save the layer {name}, and open its file.")
        if not self.is_as_stored or (self.index and not takes_frame):
            raise InputError(
                f'A command takes each file as it is, and {name} is not used so. Use "Copy as '
                'script", which repeats any placing and any choice.'
            )
        return [str(each) for each in self.files]


@dataclass(frozen=True)
class _Call:
    """`leading` inputs are given by position, and `options` are plain values."""

    command: str
    leading: dict[str, _Input]
    named: dict[str, _Input]
    options: dict[str, Any]
    extra: tuple[_Input, _Input, float] | None = None

    def script(self) -> tuple[str, str]:
        """Return the code, and what to say about it."""
        function = "register" if self.command == "register" else "register_series"
        inputs, arguments = self.leading | self.named, [*self.leading]
        arguments += [f"{name}={name}" for name in self.named]
        arguments += [f"{k}={v!r}" for k, v in self.options.items() if k != "rounds"]
        if self.extra:
            inputs |= {"extra_template": self.extra[0], "extra_reference": self.extra[1]}
            arguments.append(f"extra_pairs=[(extra_template, extra_reference, {self.extra[2]!r})]")
        body = [f"{name} = {each.python()}" for name, each in inputs.items()]
        used = [name for name in ("Image", "read_image") if any(f"{name}(" in e for e in body)]
        grades = "result.verdict" if function == "register" else "*result.notes"
        lines = [
            f"from napari_laglddmm import {', '.join([*used, function])}",
            "",
            *body,
            f"result = {function}(",
            *(f"    {each}," for each in arguments),
            ")",
            f"print({grades})\n",
        ]
        unsaved = [repr(each.source.name) for each in inputs.values() if not each.is_standalone]
        where = f" It needs napari's console, as no file holds {', '.join(unsaved)}."
        return "\n".join(lines), "The script is on the clipboard." + where * bool(unsaved)

    def command_line(self) -> tuple[str, str]:
        if "template_landmarks" in self.options:
            raise InputError('A command takes landmarks only as files. Use "Copy as script".')
        words = ["laglddmm", self.command]
        words += [path for each in self.leading.values() for path in each.paths(True)]
        frames = {f"{n}_frame": ",".join(map(str, e.index)) for n, e in self.leading.items()}
        flags = {name: each.paths(False)[0] for name, each in self.named.items()}
        flags |= {name: index for name, index in frames.items() if index} | self.options
        for name, value in flags.items():
            words += [f"--{name.replace('_', '-')}", *[str(value)] * (name != "rounds")]
        if self.extra:
            words += ["--extra-pair", *self.extra[0].paths(False), *self.extra[1].paths(False)]
            words += ["--extra-weight", str(self.extra[2])]
        join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
        return join([*words, "-o", "registered"]), "The command is on the clipboard."


def copy_call(controller: Controller, as_command: bool, put: Callable[[str], None]) -> None:
    """`put` is given the text, once the layers have been compared with their files."""
    if controller.state.job == "pair":
        call = _of_pair(controller.request())
    else:
        call = _of_series(read_series(controller))

    def run(task: BackgroundTask) -> None:
        task.status = "Looking at the files"
        text, message = call.command_line() if as_command else call.script()
        task.deliver(put, text)
        task.deliver(controller.say, message)

    controller.chores.add(run)


def _settings_options(settings: Settings, preset: str) -> dict[str, Any]:
    named = {} if preset == "default" else {"preset": preset}
    return named | differences(dict(settings), preset)


def _of_pair(request: Request) -> _Call:
    pair, inputs = request.pair, request.inputs
    if (motion := inputs.rough_motion) is not None:
        rigid = inputs.keep_rigid
        moved = rigid and with_data(rigid, rigid.pyramid, affine=motion @ rigid.affine)
        inputs = replace(start_of(inputs, request.settings).inputs, keep_rigid=moved)

    def taken(role: str, layer: Any, image: Image, test: str = "") -> _Input:
        index = pair.choice(role).frames[: layer.ndim - pair.ndim]
        owner = None if layer is pair.choice(role).image else getattr(inputs, role)
        return _Input(image, Source.of(layer), index, test, owner)

    leading, named, options = {}, {}, _settings_options(request.settings, request.preset)
    for role, choice in zip(ROLES, pair.choices, strict=True):
        leading[role] = taken(role, choice.image, getattr(inputs, role))
        for name, layer, test in (
            (f"{role}_mask", choice.mask, " == 0" if choice.mask_leaves_out else " != 0"),
            (LIMITS[role], choice.limit, " != 0"),
        ):
            if layer is not None:
                named[name] = taken(role, layer, getattr(inputs, name), test)
        if (points := getattr(inputs, f"{role}_landmarks")) is not None:
            options[f"{role}_landmarks"] = points.tolist()
    if pair.initial and pair.initial.path is None:
        raise InputError(
            f"This needs its start, {pair.initial.name}, as a file. Save that transform, and open "
            'it under "Start from".'
        )
    options |= {"initial": str(pair.initial.path)} if pair.initial else {}
    extra = None
    for each in inputs.extra_pairs:
        moving, fixed = (taken(r, pair.choice(r).extra, getattr(each, r)) for r in ROLES)
        extra = moving, fixed, each.weight
    return _Call("register", leading, named, options, extra)


def _of_series(inputs: SeriesInputs) -> _Call:
    choice, named = inputs.choice, {}
    given = {"channel": inputs.channel, "thickness": inputs.thickness}
    options: dict[str, Any] = {"mode": choice.mode, "reference": choice.reference}
    options |= {name: value for name, value in given.items() if value is not None}
    options |= {"rounds": True} if choice.way == "rounds" else {}
    if inputs.mask is not None:
        axes = tuple(range(choice.mask.ndim - choice.ndim))
        test = f".any({axes})" if axes else " != 0"
        named["reference_mask"] = _Input(
            inputs.mask, Source.of(choice.mask), (), test, inputs.stack
        )
    stack = {"stack": _Input(inputs.stack, Source.of(choice.layer))}
    # Gated PET would get the mass model if none were named.
    options |= {"model": inputs.settings.model} | _settings_options(inputs.settings, inputs.preset)
    return _Call("series", stack, named, options)
