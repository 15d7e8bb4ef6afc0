"""From the widget's state to a project file."""

import json
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Points

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.keeping import project_file as records
from napari_laglddmm.gui.actions.keeping.saving import save
from napari_laglddmm.gui.actions.keeping.sources import Source
from napari_laglddmm.gui.layers import placement
from napari_laglddmm.gui.state.derived import Carried
from napari_laglddmm.gui.state.pair import LAYER_FIELDS, Choice, Pair
from napari_laglddmm.gui.state.past_runs import PastRun
from napari_laglddmm.gui.state.series import SeriesChoice
from napari_laglddmm.images.image import computed
from napari_laglddmm.io.outputs import atomic
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.settings import Settings, stored_settings
from napari_laglddmm.transforms.verdict import remedies_of, save_verdict

NOTES = {
    "to_world": placement.TO_WORLD,
    "stack_axes": placement.STACK_AXES,
    "header": placement.HEADER,
    "frame_names": placement.FRAME_NAMES,
    "rounds": placement.ROUNDS,
    "is_drawn": placement.DRAWN,
    "sample": placement.SAMPLE,
}
"""The key in a layer's metadata for each of a record's notes."""
_KINDS = (ImageLayer, Labels, Points)
_MOST_BYTES_HELD = 2**32


def save_project(controller: Controller, path: Path) -> None:
    """The landmarks are first put back on their images."""
    controller.update(tool=None if controller.state.tool == "landmarks" else controller.state.tool)
    controller.later(lambda: save(controller, path, _Snapshot(controller, path).write))


class _Snapshot:
    """Made on the window's thread, and written on a task's."""

    def __init__(self, controller: Controller, path: Path) -> None:
        state, layers, self._path = controller.state, controller.viewer.layers, path.absolute()
        self._runs, self._series = list(state.all_runs), list(state.all_series)
        self._transforms = list[Any]()
        carried = [
            each
            for each in state.carried
            if each.by in (*self._runs, *self._series)
            and state.is_untouched(each)
            and all(e in layers and isinstance(e, _KINDS) for e in each.recipe.layers)
        ]
        used = [*state.pair.layers, *state.stack.layers]
        used += [layer for run in self._runs for layer in run.request.pair.layers]
        used += [layer for each in carried for layer in each.recipe.layers]
        used += [layer for past in self._series for layer in past.inputs.choice.layers]
        if (
            measured := state.measured
            if state.measured and state.measured.by in self._runs
            else None
        ):
            used += [measured.labels, measured.reference_labels]
        # A result outlives the deletion of an image, and cannot be shown without it.
        images = (choice.image for run in self._runs for choice in run.request.pair.choices)
        deleted = dict.fromkeys(each for each in images if each not in layers)
        self._layers = [*deleted, *(each for each in layers if each in used)]
        if not self._layers:
            raise InputError("There is nothing to save yet. Choose some images first.")
        self._sources = [*map(Source.of, self._layers)]
        made_again = [each.layer for each in carried if each.layer not in used]
        kept = [*self._layers, *made_again, *(e for past in self._series for e in past.outputs)]
        self._left_out = [
            each.name
            for each in layers
            if each not in kept and placement.OUTPUT not in each.metadata
            if each.metadata.get(placement.KEPT) not in [run.number for run in self._runs]
        ]
        self._fields = {
            "layers": [*map(_layer_record, self._layers, self._sources)],
            "job": state.job,
            "pair": self._pair(state.pair),
            "stack": self._stack(state.stack),
            "settings": _settings(state.settings.checked(), state.settings.preset),
            "runs": [
                self._run(run, run.request.fingerprint == state.fingerprint_of(run.request.pair))
                for run in self._runs
            ],
            "shown_run": state.run.number if state.run and state.run in self._runs else None,
            "series": [
                records.SeriesRecord(
                    stack=self._stack(past.inputs.choice),
                    settings=_settings(past.inputs.settings, past.inputs.preset),
                    transform=self._transform(past.result),
                )
                for past in self._series
            ],
            "carried": [self._carried(each) for each in carried if each.layer in made_again],
            "measured": measured
            and (
                self._number(measured.labels),
                self._number(measured.reference_labels),
                measured.by.number,
            ),
        }

    def write(self, context: JobContext) -> str:
        """Return a note on the layers that are no part of it."""
        layers: Any = self._fields["layers"]
        with atomic(self._path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
            files = [source.files() for source in self._sources]
            layers = [
                layer.model_copy(
                    update={"files": [records.FileRecord.of(e, self._path.parent) for e in own]}
                )
                for layer, own in zip(layers, files, strict=True)
            ]
            fields: Any = self._fields | {"layers": layers}
            document = records.Project(**fields, transform_count=len(self._transforms))
            archive.writestr(
                records.DOCUMENT, json.dumps(document.model_dump()), zipfile.ZIP_DEFLATED
            )
            for number, source in enumerate(self._sources):
                context.checkpoint()
                if not files[number]:
                    _write_values(source, records.layer_entry(number), archive)
            part = scratch.with_name("part.npz")
            for number, transform in enumerate(self._transforms):
                context.checkpoint()
                transform.save(part)
                archive.write(part, records.transform_entry(number))
            for run in self._runs:
                save_verdict(run.result.verdict, part)
                archive.write(part, records.verdict_entry(run.number))
            part.unlink(missing_ok=True)
        names = ", ".join(self._left_out)
        return f"These layers are no part of it: {names}." if names else ""

    def _number(self, layer: Any) -> int | None:
        return self._layers.index(layer) if layer in self._layers else None

    def _transform(self, transform: Any) -> int:
        self._transforms += [transform] * (transform not in self._transforms)
        return self._transforms.index(transform)

    def _choice(self, choice: Choice) -> dict[str, Any]:
        return vars(choice) | {name: self._number(getattr(choice, name)) for name in LAYER_FIELDS}

    def _pair(self, pair: Pair) -> records.PairRecord:
        initial = pair.initial and (pair.initial.name, self._transform(pair.initial.transform))
        choices = {name: self._choice(pair.choice(name)) for name in ("template", "reference")}
        return records.PairRecord.model_validate(vars(pair) | choices | {"initial": initial})

    def _stack(self, stack: SeriesChoice) -> records.StackRecord:
        others = [self._number(each) for each in stack.others if each in self._layers]
        layers = {"layer": self._number(stack.layer), "mask": self._number(stack.mask)}
        return records.StackRecord.model_validate(vars(stack) | layers | {"others": others})

    def _run(self, run: PastRun, is_current: bool) -> records.RunRecord:
        request, result = run.request, run.result
        return records.RunRecord(
            **{name: getattr(run, name) for name in ("number", "follows", "sweep", "is_warm")},
            is_current=is_current and all(each in self._layers for each in request.pair.layers),
            pair=self._pair(request.pair),
            settings=_settings(request.settings, request.preset),
            transform=self._transform(result.transform),
            notes=result.notes,
            remedies=[records.RemedyRecord(**asdict(each)) for each in remedies_of(result.verdict)],
            figures=run.figures,
            curve=run.curve,
        )

    def _carried(self, carried: Carried) -> records.CarriedRecord:
        recipe, by = carried.recipe, carried.by
        own = {
            "run": by.number if isinstance(by, PastRun) else None,
            "series": None if isinstance(by, PastRun) else self._series.index(by),
            "source": self._number(recipe.source),
            "like": self._number(recipe.like),
            "links": [(e and self._transform(e), is_inverse) for e, is_inverse in recipe.links],
            "name": carried.layer.name,
            "visible": carried.layer.visible,
        }
        return records.CarriedRecord.model_validate(vars(recipe) | own)


def _settings(settings: Settings, preset: str) -> records.SettingsRecord:
    return records.SettingsRecord(preset=preset, values=stored_settings(settings))


def _layer_record(layer: Any, source: Source) -> records.LayerRecord:
    look = {name: getattr(layer, name) for name in ("name", "visible", "opacity", "blending")}
    notes = {name: layer.metadata.get(key) for name, key in NOTES.items()}
    features = {}
    if isinstance(layer, ImageLayer):
        look |= {"contrast_limits": layer.contrast_limits, "gamma": layer.gamma}
        look["colormap"] = None if layer.rgb else layer.colormap.name
    if isinstance(layer, Points):
        look |= {name: getattr(layer, name).tolist() for name in ("size", "face_color")}
        features = {
            str(name): [e if isinstance(e, int | float) else str(e) for e in column.tolist()]
            for name, column in layer.features.items()
        }
    else:
        notes["stack_axes"] = placement.stack_axes_of(placement.shape_of(layer), layer.metadata)
    if notes["to_world"] is not None:
        notes["to_world"] = np.asarray(notes["to_world"]).tolist()
    placing = {n: np.asarray(getattr(layer, n)).tolist() for n in ("scale", "translate", "rotate")}
    return records.LayerRecord.model_validate(
        {
            "kind": source.kind,
            "rgb": getattr(layer, "rgb", False),
            "look": look,
            "placing": placing
            | {
                "shear": np.asarray(layer.shear).tolist(),
                "affine": layer.affine.affine_matrix.tolist(),
                "units": [str(unit) for unit in layer.units],
            },
            "notes": notes,
            "features": features,
        }
    )


def _write_values(source: Source, name: str, archive: zipfile.ZipFile) -> None:
    values = source.values
    if np.prod(values.shape) * values.dtype.itemsize > _MOST_BYTES_HELD:
        raise InputError(
            f"The layer {source.name!r} is in no file, and too large to go into a project. Save it "
            "as OME-Zarr, and open that in its place."
        )
    entry = zipfile.ZipInfo(name)
    entry.compress_type = zipfile.ZIP_DEFLATED if source.kind == "labels" else zipfile.ZIP_STORED
    with archive.open(entry, "w", force_zip64=True) as file:
        np.save(file, computed(values), allow_pickle=False)
