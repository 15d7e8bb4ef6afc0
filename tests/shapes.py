"""A GeoJSON document as QuPath writes one."""


def square(left, top, side):
    return [[left + x * side, top + y * side] for x, y in ((0, 0), (1, 0), (1, 1), (0, 1), (0, 0))]


def collection():
    tumour = {"name": "=1+1 β", "classification": {"name": "Tumor", "color": [200, 0, 0]}}
    cell = {"objectType": "cell", "measurements": {"Area": 36.0}}
    parts = [[square(10, 50, 6)], [square(50, 10, 6)]]
    holed = [square(14, 14, 40), square(20, 20, 8), square(36, 36, 8)]
    shapes = [
        ("Polygon", holed, tumour),
        ("MultiPolygon", parts, {"classification": {"names": ["CD3", "CD8"]}}),
        ("LineString", [[12, 30], [60, 34]], {}),
        ("Polygon", [square(30, 30, 6)], cell),
        ("MultiPoint", [[20.5, 30.5], [40, 22]], {"name": "spots"}),
    ]
    features = [
        {
            "type": "Feature",
            "id": f"id-{number}",
            "geometry": {"type": kind, "coordinates": coordinates},
            "properties": {"objectType": "annotation", **properties},
        }
        for number, (kind, coordinates, properties) in enumerate(shapes)
    ]
    features[3]["nucleusGeometry"] = {"type": "Polygon", "coordinates": [square(32, 32, 2)]}
    return {"type": "FeatureCollection", "features": features}
