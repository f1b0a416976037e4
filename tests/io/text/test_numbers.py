import contextlib
import gzip
import random

import numpy as np
import pytest

from spherefilt.io.text.decoding import read_text
from spherefilt.io.text.numbers import parse_table
from spherefilt.runtime.errors import InputError

EXPECTED = [[2, 1.5, -0.25], [3, 1250, 4e-3]]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    [
        *("utf-8", "utf-8-sig", "latin-1", "cp1252"),
        *("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
    ],
)
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    text = "# µK² à Genève\n2 1.5\n"
    content = text.replace("\n", newline).encode(encoding)
    for saved in (content, gzip.compress(content)):
        (tmp_path / "a").write_bytes(saved)
        assert read_text(tmp_path / "a") == text


def test_a_stray_byte_leaves_utf8_whole(tmp_path):
    (tmp_path / "a").write_bytes("µK² ".encode() + b"\x96 \xe9")
    assert read_text(tmp_path / "a") == "µK² – é"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param(gzip.compress(b"1 2\n" * 50)[:-12], "damaged gzip", id="cut"),
        pytest.param(gzip.compress(b" " * 2**22), "larger than 1 MiB", id="large"),
        (b"PK\x03\x04\x14\x00abcdefgh", "binary"),
        ("1 2\n".encode("utf-16")[:-1], "cut short"),
    ],
)
def test_unreadable_files(tmp_path, content, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a", limit=2**20)


@pytest.mark.parametrize(
    "text",
    [
        "2 1.5 -0.25\n3 1250 4e-3",
        "  2\t1.5\t-0.25\t\t\n\n3\t1250\t4e-3\t\t\n",
        "2,1.5,-0.25\n3,1250,4e-3\n",
        "2, 1.5, -0.25,,\n,,,,\n3, 1250, 4e-3,,\n",
        "2;1,5;-0,25\n3;1250;0,004\n",
        "2;1.5;-0.25\n3;1250;0.004\n",
        "2\t1,5\t-0,25\n3\t1250\t0,004\n",
        "2 1,5 -0,25\n3 1250 4,0E-3\n",
        '"2","1.5","-0.25"\n"3","1250","4e-3"\n',
        '2,"1,5","-0,25"\n3,1250,"0,004"\n',
        "2 0.15D+01 −0.25\n3 1.25d3 0.4-002\n",
        "2018 best fit\n\nl a b\n-----\n2 1.5 -0.25 # one, two\n% gap\n3 1250 4e-3\n# end",
    ],
)
def test_dialects(text):
    np.testing.assert_array_equal(parse_table(text, "t").values, EXPECTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# a\n1 2 3\n\n4 5\n", "line 4 .* has 2 values where line 2 has 3"),
        ("1 2\n3 x\n", "line 2 .* no number in column 2"),
        ("l c\n1 2x\n3 4\n", "line 2 .* no number"),
        ("1.x\n2.0\n", "line 1 .* no number"),
        ("1\n#N/A\n3\n", "line 2 .* no number"),
        ("1,2,\n3,,4\n", "line 2 .* empty cell"),
        ("1;1 250,5\n2;1 300,5\n", "line 1 .* space within a cell"),
        ("1\t1,250\n2\t1,300\n", "decimals or thousands"),
        ('1,"1,250.5"\n', "mixes points and commas"),
        ("1 1.25E+04\n" * 4 + "2 1.2", "line 5 .* cut short"),
        ("# nothing\n", "no table"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(InputError, match=message):
        parse_table(text, "t")


def test_preamble_and_ragged_rows():
    table = parse_table("Title\n\n# l m\n1 0 5\n1 1 6 7\n", "t", ragged=True)
    assert table.preamble == ("Title", "# l m")
    np.testing.assert_array_equal(table.values, [[1, 0, 5, np.nan], [1, 1, 6, 7]])


def test_random_tables_come_back_exactly(tmp_path):
    rng = np.random.default_rng(0)
    for delimiter in (" ", "\t", ",", ";", ", "):
        values = rng.normal(size=(50, 4)) * 10.0 ** rng.integers(-200, 200, (50, 4))
        np.savetxt(tmp_path / "a.gz", values, delimiter=delimiter, header="a b c d")
        table = parse_table(read_text(tmp_path / "a.gz"), "a.gz")
        np.testing.assert_array_equal(table.values, values)


@pytest.mark.filterwarnings("error")
def test_random_text_never_crashes():
    rng = random.Random(0)
    pieces = [*"0123.,;\"'#%-+eD \t\n\n\n\f\x85−٣_", "1.5E+03", "nan", " 2 "]
    for _ in range(5000):
        text = "".join(rng.choices(pieces, k=rng.randrange(1, 25)))
        with contextlib.suppress(InputError):
            assert parse_table(text, "t", ragged=rng.random() < 0.5).values.size
