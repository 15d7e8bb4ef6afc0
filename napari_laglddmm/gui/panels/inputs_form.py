"""The choice of images, frames, masks and landmarks."""

from typing import Any

from napari.layers import Image as ImageLayer
from napari.layers import Labels, Points
from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QCheckBox, QSpinBox

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.layers.placement import SAMPLE, Placement, image_of, spatial_axes
from napari_laglddmm.gui.panels.controls import LayerChoice, explain, row
from napari_laglddmm.gui.state.past_runs import RegistrationRequest
from napari_laglddmm.images.image import Image
from napari_laglddmm.numerics.grids import apply_affine
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import Inputs

_MOST_STACK_AXES = 3


class ImageForm:
    """One image's controls."""

    def __init__(self, viewer: Any, role: str, tip: str) -> None:
        self.role = role
        self.image = LayerChoice(viewer, (ImageLayer,), tip)
        tip = f"Match the {role} only where this layer is not zero."
        self.mask = LayerChoice(viewer, (Labels, ImageLayer), tip, optional=True)
        tip = f"Points in the {role}, in the same order as in the other image."
        self.landmarks = LayerChoice(viewer, (Points,), tip, optional=True)
        self.frames = [
            explain(QSpinBox(), f"Which frame or channel of the {role} to use.")
            for _ in range(_MOST_STACK_AXES)
        ]
        self.row = row(self.image, *self.frames)

    def show_frames(self, ndim: int) -> None:
        """Offer an index for each axis before the last `ndim`."""
        layer = self.image.layer
        lengths = [] if layer is None else list(layer.level_shapes[0][: max(layer.ndim - ndim, 0)])
        for i, box in enumerate(self.frames):
            box.setMaximum(int(lengths[i]) - 1 if i < len(lengths) else 0)
            box.setVisible(box.maximum() > 0)

    def read(self, ndim: int) -> tuple[Image, Any, Any, Placement]:
        """Return the chosen frame, its mask, its landmarks and its placement."""
        placement = Placement.of(self.image.layer, ndim)
        mask = points = None
        for layer in filter(None, (self.mask.layer, self.landmarks.layer)):
            if layer.ndim < ndim:
                raise InputError(
                    f"The layer {layer.name!r} is {layer.ndim}D, but the {self.role} is {ndim}D."
                )
            own = Placement.of(layer, ndim, drawn_on=placement)
            if isinstance(layer, Points):
                points = apply_affine(own.affine, layer.data[:, -ndim:])
            else:
                mask = self._frame(image_of(layer, own))
        return self._frame(image_of(self.image.layer, placement)), mask, points, placement

    def sources(self, ndim: int) -> dict[str, str]:
        """Return the Python that fetches the image's array, and the mask's."""
        found = {}
        for name, layer in ((self.role, self.image.layer), (f"{self.role}_mask", self.mask.layer)):
            if layer is not None:
                data = f"viewer.layers[{layer.name!r}].data"
                index = "".join(f"[{box.value()}]" for box in self.frames[: layer.ndim - ndim])
                found[name] = (
                    f"[level{index} for level in {data}]" if layer.multiscale else data + index
                )
        return found

    def _frame(self, image: Image) -> Image:
        return image.frame(*(box.value() for box in self.frames[: len(image.stack_axes)]))


class InputsForm(QObject):
    """Holds the controls; the widget lays them out."""

    sample_chosen = Signal(str)

    def __init__(self, viewer: Any, parent: QObject) -> None:
        super().__init__(parent)
        self.template = ImageForm(viewer, "template", "The image that is moved and bent.")
        self.reference = ImageForm(viewer, "reference", "The image that stays where it is.")
        self.slices = explain(
            QCheckBox("Images are 2D"),
            "Take the first axis of a 3D layer as frames or channels, not as depth.",
        )
        self._sides = (self.template, self.reference)
        self.slices.toggled.connect(self._show_frames)
        for side in self._sides:
            side.image.changed.connect(self._show_frames)
        viewer.layers.events.inserted.connect(self._on_inserted)
        viewer.layers.events.removed.connect(self._fill_in)

    def choose_from_present(self) -> None:
        """Fill in the images from the layers that were there before the widget."""
        for layer in self.template.image.layers:
            self._consider(layer)
        self._show_frames()

    def swap(self) -> None:
        first, second = self._sides
        frames = [[box.value() for box in side.frames] for side in (second, first)]
        for a, b in (
            (first.image, second.image),
            (first.mask, second.mask),
            (first.landmarks, second.landmarks),
        ):
            a.layer, b.layer = b.layer, a.layer
        for side, values in zip(self._sides, frames, strict=True):
            for box, value in zip(side.frames, values, strict=True):
                box.setValue(value)

    def ndim(self) -> int:
        """Return how many axes are space."""
        layers = [side.image.layer for side in self._sides if side.image.layer is not None]
        counts = [spatial_axes(layer.ndim, layer.metadata) for layer in layers]
        return 2 if self.slices.isChecked() else min(counts, default=2)

    def request(self, settings: Settings, preset: str) -> RegistrationRequest:
        """Read the layers as they are now, or say what is missing."""
        layers = [side.image.layer for side in self._sides]
        if None in layers:
            raise InputError(
                "Choose a template and a reference. Open your own images, or load a demo below."
            )
        frames = [tuple(box.value() for box in side.frames) for side in self._sides]
        read = [side.read(self.ndim()) for side in self._sides]
        images, masks, points, (source, target) = zip(*read, strict=True)
        inputs = Inputs(*images, *masks, *points)
        places = source.affine.tobytes(), target.affine.tobytes()
        key = (*(layer.unique_id for layer in layers), *frames, *places)
        sources = {
            name: code for side in self._sides for name, code in side.sources(self.ndim()).items()
        }
        return RegistrationRequest(
            inputs=inputs,
            settings=settings,
            preset=preset,
            template_name=layers[0].name,
            reference_name=layers[1].name,
            template_placement=source,
            reference_placement=target,
            key=key,
            sources=sources,
        )

    def _on_inserted(self, event: Any) -> None:
        if event.value in self.template.image.layers:
            self._consider(event.value)

    def _consider(self, layer: Any) -> None:
        key, role = layer.metadata.get(SAMPLE, (None, None))
        for side in self._sides:
            if role in (side.role, "series"):
                side.image.layer = layer
                side.mask.layer = side.landmarks.layer = None
        if role in ("reference", "series"):
            self.slices.setChecked(False)
            self.template.frames[0].setValue(self.template.frames[0].maximum() // 2)
            self.sample_chosen.emit(key)
        if role is None:
            self._fill_in()

    def _fill_in(self) -> None:
        """Give an empty choice a layer that the other has not taken, going by name first."""
        hints = (("template", "moving", "source"), ("reference", "fixed", "target"))
        for side, other, words, others in zip(
            self._sides, self._sides[::-1], hints, hints[::-1], strict=True
        ):
            free = [layer for layer in side.image.layers if layer is not other.image.layer]
            if side.image.layer is None and free:
                score = {
                    layer: sum(w in layer.name.lower() for w in words)
                    - sum(w in layer.name.lower() for w in others)
                    for layer in free
                }
                best = max(free, key=score.__getitem__)
                if score[best] >= 0 or other.image.layer is not None:
                    side.image.layer = best

    def _show_frames(self, *_: object) -> None:
        for side in self._sides:
            side.show_frames(self.ndim())
