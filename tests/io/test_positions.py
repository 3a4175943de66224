import numpy as np
import pytest

import torchcream as tc
from torchcream.io.positions import read_positions


@pytest.mark.parametrize(
    "content",
    [
        b"-0.5\n0.25\n",
        b"0,-0.5,0\r\n0,.25,0",
        b"# a comment\n0  -5e-1 0\n\n0 0.25 0\n",
        b"\xef\xbb\xbfx;y;z;\r\n0;-0,5;0;\r\n0;0,25;0;\r\n;;;\r\n",
        b'name,Y (mm)\n"left, low",-500\nright,250\n',
        b"Roof array\n\nx,y\n0,-0.5\n0,0.25\n",
        b"name,x,y\na\tb,0,-0.5\nc,0,0.25\nTotal,0,-0.25\n",
        b",Roof array\n,0,-0.5,0\n,0,0.25,0\n",
        b"1,0,-0.5,0\n2,0,0.25,0\n",
        b"Y mm\n-500\n250\n",
        b"# z y\n0 -0.5\n0 0.25\n",
        "y_m\tx_m\n−0.5\t0\n0.25\t0\n".encode("utf-16"),
    ],
)
def test_tables_as_people_write_them(tmp_path, content):
    (tmp_path / "p.csv").write_bytes(content)
    np.testing.assert_array_equal(read_positions(tmp_path / "p.csv"), [[0, -0.5, 0], [0, 0.25, 0]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no positions"),
        ("0,1\n0,2\n", "2 columns"),
        ("x,y,z\n0,0,0\n0,nan,0\n", "line 3"),
        ("0,0,0\n0,1\n", "line 2"),
        ("y (ft)\n0\n1\n", "ft"),
        ("0,0,0\n#REF!,1,0\n", "line 2"),
        ("1,0.07,0\n2,0,0.07\n3,-0.07,0\n", "row numbers"),
        ("x,y,z\n", "no positions"),
        ("east,north\n0,1\n", "names none"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, cause):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(tc.FileError, match=cause):
        read_positions(tmp_path / "p.csv")
