"""From a project file to layers, settings and results. Nothing in the file is ever run."""

import shutil
import tempfile
import weakref
import zipfile
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from napari.utils.colormaps import AVAILABLE_COLORMAPS

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions.controller import SERIES, Controller
from napari_laglddmm.gui.actions.files import add_input
from napari_laglddmm.gui.actions.guiding.landmarks import LOOK
from napari_laglddmm.gui.actions.keeping import project_file as records
from napari_laglddmm.gui.actions.keeping.project_saving import NOTES
from napari_laglddmm.gui.actions.keeping.sources import read_files
from napari_laglddmm.gui.actions.results.apply import Past, carry
from napari_laglddmm.gui.actions.series.running import publish
from napari_laglddmm.gui.layers.placement import KEPT, STACK_SHAPE, LayerData
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.derived import Link, Measured, Recipe
from napari_laglddmm.gui.state.pair import LAYER_FIELDS, ROLES, Choice, Initial, Pair
from napari_laglddmm.gui.state.past_runs import PastRun
from napari_laglddmm.gui.state.request import read_request
from napari_laglddmm.gui.state.series import SeriesChoice, SeriesInputs
from napari_laglddmm.io.files import Damaged, reading
from napari_laglddmm.io.images import extension
from napari_laglddmm.jobs.registration import finished_result
from napari_laglddmm.jobs.series.result import load_series, with_stack
from napari_laglddmm.settings import Settings
from napari_laglddmm.transforms.transform import load_transform
from napari_laglddmm.transforms.transform_file import faults_as_damage, first_entry, holds_series
from napari_laglddmm.transforms.verdict import Remedy, load_verdict, with_remedies

_KIND = "a project file"


def open_project(controller: Controller, path: Path) -> None:
    """Add a project to what the viewer holds, and show it."""

    def read(task: BackgroundTask) -> None:
        task.status = f"Opening {path.name}"
        task.deliver(_Opened(path.absolute(), task).restore, controller)

    controller.say("")
    controller.chores.add(read)


class _Opened:
    """Read on a task's thread, and restored on the window's."""

    def __init__(self, path: Path, task: BackgroundTask) -> None:
        self._path, self._changed, self._layers = path, dict[int, str](), list[Any]()
        # A large transform is read as it is used, and the project may be saved over meanwhile.
        self._folder = Path(tempfile.mkdtemp(prefix="laglddmm-"))
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        with reading(path, _KIND), _archive(path) as archive, faults_as_damage():
            self._project = project = records.read_document(archive, path)
            files = self._find_files()
            self._made = [self._layer(i, own, archive, task) for i, own in enumerate(files)]
            self._transforms: list[Any] = []
            for number in range(project.transform_count):
                file = self._extracted(archive, records.transform_entry(number))
                self._transforms.append(
                    (load_series if holds_series(file) else load_transform)(file)
                )
            self._verdicts = {
                run.number: load_verdict(
                    self._extracted(archive, records.verdict_entry(run.number)),
                    self._transforms[run.transform].geometry.target,
                )
                for run in project.runs
            }

    def restore(self, controller: Controller) -> None:
        state, project = controller.state, self._project
        state.opened_projects.append(self)
        self._layers = [add_input(controller.viewer, made) for made in self._made]
        self._made = []
        with reading(self._path, _KIND), faults_as_damage():
            marks = [layer.metadata.get(KEPT) for layer in controller.viewer.layers]
            taken = [*(run.number for run in state.all_runs), *(m for m in marks if type(m) is int)]
            first = max(taken, default=0)
            runs = {each.number: self._run(controller, each, first) for each in project.runs}
            controller.run_numbers = count(first + max(runs, default=0) + 1)
            pair, stack = self._pair(project.pair), self._stack(project.stack)
            settings = Settings(**project.settings.values)
        state.is_job_chosen, state.job = True, project.job
        state.run = None
        controller.choose(pair)
        state.stack, state.all_runs = stack, [*state.all_runs, *runs.values()]
        controller.look_at_reference()
        if run := runs.get(project.shown_run or 0):
            state.run = run
            controller.restore(run)
            state.pair = pair
        state.settings.load(settings, project.settings.preset)
        if measured := project.measured:
            state.measured = Measured(
                self._at(measured[0]), self._at(measured[1]), runs[measured[2]]
            )
        for each in project.carried:
            if each.run is not None:
                self._carry(controller, each, runs[each.run])
        for number, past in enumerate(project.series):
            self._publish(controller, past, number)
        names = ", ".join(self._changed.values())
        warning = f"Changed since the project was saved: {names}. Its results may not fit any more."
        controller.say(warning if names else f"Opened {self._path}", is_error=bool(names))

    def _find_files(self) -> list[list[Path]]:
        """Look beside the project, and then where each file was. One that is unchanged wins."""
        found, missing, folder = [], [], self._path.parent
        for number, layer in enumerate(self._project.layers):
            found.append(own := list[Path]())
            for file in layer.files:
                places = folder / file.path, Path(file.absolute_path), folder / Path(file.path).name
                there = [*filter(_exists, dict.fromkeys(each.resolve() for each in places))]
                same = (e for e in there if records.contents_of(e) == (file.size, file.digest))
                if not there:
                    missing.append(file.path)
                elif unchanged := next(same, None):
                    own.append(unchanged)
                else:
                    own.append(there[0])
                    self._changed[number] = str(there[0])
        if missing:
            raise InputError(
                f"{self._path.name} needs what is missing: {', '.join(missing)}. Put it back, or "
                "into the project's folder."
            )
        return found

    def _layer(
        self, number: int, files: list[Path], archive: zipfile.ZipFile, task: BackgroundTask
    ) -> LayerData:
        task.checkpoint()
        record = self._project.layers[number]
        if files:
            data, attributes, _ = read_files(files, record.kind)
        else:
            with archive.open(records.layer_entry(number)) as file:
                data = np.lib.format.read_array(file, allow_pickle=False)
            attributes = {"metadata": {}} | ({"rgb": record.rgb} if record.kind == "image" else {})
        look, metadata = record.look.model_dump(exclude_none=True), attributes["metadata"]
        if look.get("colormap") not in AVAILABLE_COLORMAPS:
            look.pop("colormap", None)
        for name, key in NOTES.items():
            metadata.pop(key, None)
            if value := getattr(record.notes, name):
                metadata[key] = np.array(value) if name == "to_world" else value
        if record.kind == "points":
            look = {key: value for key, value in look.items() if value != []}
            look |= {"features": record.features, "ndim": data.shape[1]}
            look |= LOOK if record.notes.is_drawn else {}
        else:
            shape = (data[0] if attributes.get("multiscale") else data).shape
            metadata[STACK_SHAPE] = tuple(shape[: len(shape) - record.rgb])
            if len(metadata[STACK_SHAPE]) != len(record.placing.scale):
                raise InputError(f"{files[0]} has other axes than when the project was saved.")
        placing = record.placing.model_dump() | {"affine": np.array(record.placing.affine)}
        return data, attributes | look | placing, record.kind

    def _extracted(self, archive: zipfile.ZipFile, name: str) -> Path:
        return Path(archive.extract(name, self._folder))

    def _at(self, number: int | None) -> Any:
        return None if number is None else self._layers[number]

    def _pair(self, record: records.PairRecord) -> Pair:
        choices = {}
        for role in ROLES:
            own = dict(getattr(record, role))
            choices[role] = Choice(**own | {name: self._at(own[name]) for name in LAYER_FIELDS})
        start = record.initial and Initial(record.initial[0], self._transforms[record.initial[1]])
        fields: dict[str, Any] = dict(record) | choices | {"initial": start}
        return Pair(**fields)

    def _stack(self, record: records.StackRecord) -> SeriesChoice:
        layers = {"layer": self._at(record.layer), "mask": self._at(record.mask)}
        fields: dict[str, Any] = (
            dict(record) | layers | {"others": (*map(self._at, record.others),)}
        )
        return SeriesChoice(**fields)

    def _run(self, controller: Controller, record: records.RunRecord, first: int) -> PastRun:
        pair, settings = self._pair(record.pair), Settings(**record.settings.values)
        has_changed = any(self._layers[number] in pair.layers for number in self._changed)
        is_current = record.is_current and not has_changed
        fingerprint = controller.state.fingerprint_of(pair) if is_current else object()
        try:
            request = read_request(pair, settings, record.settings.preset, fingerprint)
        except InputError:  # A mask or the landmarks were emptied after the run.
            moving, fixed = (Choice(each.image, each.frames) for each in pair.choices)
            bare = Pair(moving, fixed, pair.is_2d)
            request = replace(read_request(bare, settings, record.settings.preset, None), pair=pair)
        remedies = [Remedy(**dict(each)) for each in record.remedies]
        verdict = with_remedies(self._verdicts[record.number], remedies)
        result = finished_result(
            request.inputs, self._transforms[record.transform], verdict, record.notes
        )
        return PastRun(
            request,
            result,
            record.figures,
            record.curve,
            record.is_warm,
            first + record.number,
            record.sweep and first + record.sweep,
            follows=record.follows and first + record.follows,
        )

    def _carry(self, controller: Controller, record: records.CarriedRecord, by: Past) -> None:
        links = tuple(Link(None if n is None else self._transforms[n], i) for n, i in record.links)
        ways = record.interpolation, record.model, record.as_labels, record.time
        recipe = Recipe(self._at(record.source), links, self._at(record.like), *ways)
        carry(controller, recipe, by, {"name": record.name, "visible": record.visible})

    def _publish(self, controller: Controller, record: records.SeriesRecord, number: int) -> None:
        settings = Settings(**record.settings.values)
        inputs = SeriesInputs.read(self._stack(record.stack), settings, record.settings.preset)
        series = with_stack(self._transforms[record.transform], inputs.stack)

        def carry_all() -> None:
            for each in self._project.carried:
                if each.series == number:
                    self._carry(controller, each, controller.state.all_series[-1])

        def run(task: BackgroundTask) -> None:
            publish(controller, task, inputs, series)
            task.deliver(carry_all)

        controller.runner.add(run, SERIES)


def _exists(path: Path) -> bool:
    """One of a file's several images is named as if it lay in the file."""
    return path.exists() or (
        path.name.isdecimal() and extension(path.parent) is not None and path.parent.exists()
    )


def _archive(path: Path) -> zipfile.ZipFile:
    path.open("rb").close()  # What follows would hide that it may not be read.
    if zipfile.is_zipfile(path):
        if records.DOCUMENT in (archive := zipfile.ZipFile(path)).namelist():
            return archive
        archive.close()  # A project that was cut may end in one of its transforms, also a zip.
    if first_entry(path).startswith(records.DOCUMENT.encode()):
        raise Damaged("it ends early")
    raise InputError(f'{path} is not {_KIND}. A transform opens in the dock "Apply transform".')
