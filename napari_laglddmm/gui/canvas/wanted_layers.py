"""Which layers a scene needs: those of its frame, and the tiles or planes beside it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from napari_laglddmm.gui.canvas.comparisons import one_scale
from napari_laglddmm.gui.canvas.flattening import LayerOnTop, flattened
from napari_laglddmm.gui.canvas.frame_layers import FOUR, Wanted, frame_layers
from napari_laglddmm.gui.canvas.planes import ThreePlanes
from napari_laglddmm.gui.canvas.scene import ALL_FOUR, SIDE_BY_SIDE, Rival, Scene, Tile
from napari_laglddmm.gui.canvas.tiles import Layout
from napari_laglddmm.gui.layers.placement import LayerData, layer_data
from napari_laglddmm.gui.layers.slices import View


def tiles_of(scene: Scene) -> tuple[Tile, ...]:
    """Return the scene's own tiles, or those that its picture consists of."""
    frame, picture = scene.frame, scene.shown.picture
    if scene.tiles or frame is None:
        return scene.tiles
    if picture == ALL_FOUR:
        return tuple(FOUR.values())
    if picture == SIDE_BY_SIDE:
        look = {
            "contrast_limits": one_scale(frame.warped_limits, frame.previews.reference_limits)[1]
        }
        moving = Tile("Warped template" if frame.result else "Template (moving)", (0, 0))
        return moving, Tile("Reference (fixed)", (0, 1), frame.previews.given[1], look=look)
    captions = scene.rival.captions if scene.rival else ()
    return tuple(Tile(caption, (0, column)) for column, caption in enumerate(captions))


def planes_of(scene: Scene, view: View) -> ThreePlanes | None:
    """Return the planes beside napari's slice, if there are to be some."""
    if scene.frame is None or scene.target is None or tiles_of(scene):
        return None
    is_wanted = scene.in_planes and scene.is_volume and view.cursor
    return ThreePlanes(scene, Layout(scene.target, view)) if is_wanted else None


def wanted_layers(
    scene: Scene, view: View, time: int, on_top: tuple[LayerOnTop, ...] = ()
) -> Iterator[Wanted]:
    """Yield what to draw for this view, at this step of the flow."""
    if scene.target is None:
        return
    layout, tiles = Layout(scene.target, view), () if view.is_volume else tiles_of(scene)
    plane = scene.target, view.down, view.across
    if scene.frame is not None:
        is_covered = any(tile.image and tile.cell in (None, (0, 0)) for tile in tiles)
        for wanted in frame_layers(scene, scene.frame, layout, time):
            yield wanted._replace(visible=wanted.visible and not is_covered)
    tiles = tuple(filter(layout.can_show, tiles))
    for number, tile in enumerate((tile for tile in tiles if tile.image), 1):
        key = (tile.image, tile.cell, tile.look, *plane)
        yield Wanted(f"tile {number}", key, partial(layout.picture, tile), True)
    if tiles and scene.rival and tiles[0].caption == scene.rival.captions[0]:
        drawn = scene.rival.frame, scene.shown, scene.is_before, scene.target, view
        yield Wanted("tile 1", drawn, partial(_rival, scene, scene.rival, layout), True)
    if planes := planes_of(scene, view):
        yield Wanted("planes", planes.key(time, on_top), partial(planes.layer, time, on_top), True)
    if captioned := tuple(tile for tile in tiles if tile.cell):
        texts = [(tile.caption, tile.cell) for tile in captioned]
        yield Wanted(
            "captions", (texts, scene.target, view), partial(layout.captions, captioned), True
        )


def _rival(scene: Scene, rival: Rival, layout: Layout) -> LayerData:
    view = replace(layout.view, pixels=2 * layout.view.pixels, boldness=2 * layout.view.boldness)
    picture = flattened(replace(scene, frame=rival.frame, flow=()), view, 0, ())
    return layer_data(picture, f"view: run {rival.number}", layout.shifted((0, 1)))
