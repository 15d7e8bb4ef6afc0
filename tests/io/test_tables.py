"""CSV as people save it."""

import csv

import numpy as np
import pytest

from napari_laglddmm import InputError
from napari_laglddmm.io.annotations.points import read_points
from napari_laglddmm.io.tables import column_name, write_table


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x,y\n1.5,2\n-3,40.25\n", "utf-8"),
        ("X;Y\r\n1,5;2\r\n-3;40,25\r\n", "utf-8-sig"),
        ("Y\tX\n2\t1.5\n40.25\t-3", "utf-16"),
        ('x,y\n"1,5",2\n-3,"40,25"\n', "utf-8"),
        ("Landmarks, left\n\n , X , Y ,\n1, 1.5, 2,\n\n,,,\n2, -3, 4.025e1,\n", "utf-8"),
        ("sep=;\nindex;x;y;note\n0;1.5;2;tip\n1;-3;40.25;base\n", "utf-8"),
        ("x;y;Größe\n1,5;2;µ\n-3;40,25;é\n", "cp1252"),
        ("x,y,名前\n1.5,2,ポ\n-3,40.25,表\n", "cp932"),
        ("x,y\n1.5,2\n-3,40.25\n", "utf-16-le"),
        ("index,axis-0,axis-1\n0,2,1.5\n1,40.25,-3\n", "utf-8"),
    ],
)
def test_every_spelling_gives_the_same_points(tmp_path, text, encoding):
    (tmp_path / "p.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_points(tmp_path / "p.csv").values, [[2, 1.5], [40.25, -3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"1,2\n3,4\n", "needs a header line"),
        (b"x,y\n1,5,2,5\n", "line 2: 4 cells under 2 columns"),
        (b"x,y\n1,2\n3,\n", "line 3: y is ''"),
        (b"x,y\n1,nan\n", "not a plain number"),
        (b"x;y\n1.234,5;2\n", "not a plain number"),
        (b'x,y\n"1,234",2\n', "decimals or thousands"),
        (b"x;y\n1,5;1.234\n", "decimals or thousands"),
        (b"x,y,X\n1,2,3\n", "'x' twice"),
        (b"x,y\n", "no rows"),
        (b"Label,X,Y\n,1,2\n,3,4\nMean,2,3\n", "line 4: 'Mean' is a summary"),
    ],
)
def test_what_is_ambiguous_gets_a_message(tmp_path, text, message):
    (tmp_path / "p.csv").write_bytes(text)
    with pytest.raises(InputError, match=message):
        read_points(tmp_path / "p.csv")


def test_text_is_not_written_as_a_formula(tmp_path):
    write_table(["name", "value"], [["=1+1", -2.0]], tmp_path / "t.csv")
    assert list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))[1] == ["'=1+1", "-2.0"]


def test_a_heading_is_known_with_any_sign_for_micro():
    spellings = ["Centroid X \u00b5m", "CENTROID X \u039cM", "centroid_x_um"]
    assert set(map(column_name, spellings)) == {"centroid_x_um"}
