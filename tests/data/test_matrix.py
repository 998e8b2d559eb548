import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from volsim import InputError
from volsim.data.files.sources import read_matrix

CLEAN = "price,size\n1234.5,-2\n0.25,3\n7,40\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "x.csv"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_matrix(path).tolist()

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("price", "coût").encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n,,,\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace("-", "\u2212"),
        CLEAN.partition("\n")[2],
        "Design of 2024, second draft\n\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        "price;size\n1.234,5;-2\n0,25;3\n7;40\n",
        "price;size\n1\u00a0234,5;-2\n,25;3\n7;4E+1\n",
        'price,size\n"1,234.5","-2"\n.25,+3\n7.,40\n',
        ",0,1\n0,1234.5,-2\n1,0.25,3\n2,7,40\n",
        '"","price","size"\n"1",1234.5,-2\n"2",0.25,3\n"3",7,40\n',
    ],
)
def test_files_as_people_save_them(read, content):
    assert read(content) == [[1234.5, -2], [0.25, 3], [7, 40]]


def test_one_column_with_decimal_commas(read):
    assert read("price\n1,5\n2,25\n") == [[1.5], [2.25]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("a,b\n", "no rows of numbers"),
        ("a,b\n1,2\n3,x\n", "row 3, column \"b\": 'x' is not a finite number"),
        ("1,x\n3,4\n", "row 1, column 2"),
        ("a,b\n#DIV/0!,2\n3,4\n", "row 2"),
        ("a\n#N/A\n3\n", "row 2"),
        ("a,b\nNA,NA\n3,4\n", "row 2"),
        ("a,b\n1,2\n3\n5,6\n", 'row 3, column "b": the cell is empty'),
        ("a,b\n1,2\n3,4,5\n", "row 3: 3 cells, not 2"),
        ("a,b\n1,1e999\n", "not a finite number"),
        ("a;b\n1,234;2\n", "could mark decimals or thousands"),
        ("a;b\n1,5;2.5\n", "'2.5' is not a finite number"),
        ("0,1\n0.5,0.25\n", "could be headings or data"),
        (b"PK\x03\x04" + bytes(range(256)), "not a text file"),
    ],
)
def test_problems_are_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@given(
    arrays(
        float,
        array_shapes(min_dims=2, max_dims=2),
        elements=st.floats(allow_nan=False, allow_infinity=False),
    ),
    st.sampled_from(",;\t| "),
)
def test_round_trip(read, values, delimiter):
    rows = [[f"x{j}" for j in range(values.shape[1])], *(map(repr, row) for row in values.tolist())]
    np.testing.assert_array_equal(read("\n".join(map(delimiter.join, rows))), values)


@given(st.text("0123456789.,;-e \t\n\"'x", max_size=30))
def test_any_text_is_read_or_refused(read, text):
    try:
        rows = read(text)
    except InputError:
        return
    assert np.isfinite(rows).all()
