import contextlib
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from spherefilt.io.text.config import read_config, write_config
from spherefilt.runtime.errors import InputError

BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(9))


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
        return read_config(tmp_path / "c.yaml")

    return read


def test_values_mean_what_they_look_like(read):
    values = read("a: [1e-3, 010, -5, −5, .5, 1:30, 2024-01-02, '7', Yes, off, ~, 5arcmin]")["a"]
    expected = [1e-3, 10, -5, -5, 0.5, "1:30", "2024-01-02", "7", True, False, None, "5arcmin"]
    assert repr(values) == repr(expected)


def test_keys_encodings_and_merges(read):
    text = "Noise-RMS: 2\r\nm:\r\n- &a {N: 1, b: é}\r\n- {<<: *a, N: 2}\r\n"
    expected = {"noise_rms": 2, "m": [{"N": 1, "b": "é"}, {"N": 2, "b": "é"}]}
    assert read(text, "utf-16") == read(text, "latin-1") == expected
    assert read("# nothing\n") == {}


def test_tabs(read):
    text = "seed:\t1\t# why\nm:\n\t- method: a\n\t  n: 3\n"
    assert read(text) == {"seed": 1, "m": [{"method": "a", "n": 3}]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: the key 'a' is repeated"),
        ("j-min: 1\nJ_min: 2", "line 2: the key 'J_min' is repeated"),
        ("m: [{a: 1, a: 2}]", "repeated"),
        ("- a\n- b", "key: value"),
        ("a: [1, 2\nb: 3", "line 2 is not valid YAML"),
        ("a: !!python/name:len", "not supported"),
        ("a:\n    b:\n\tc: 1", "width of a tab"),
        ("a: &a [*a]", "nested"),
        pytest.param("a: " + "[" * 5000, "nested", id="deep"),
        pytest.param(BOMB, "expands", id="aliases"),
        pytest.param("#" * 2**21, "larger than", id="huge"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_other_code_pages_are_refused_outside_comments(read):
    assert read("a: 1  # карта", "cp1251") == {"a": 1}
    with pytest.raises(InputError, match="line 2 is in an unknown encoding"):
        read("a: 1\nb: карта.fits", "cp1251")


def test_round_trip(tmp_path):
    path = tmp_path / "run.yaml"
    texts = ["1e-3", "010", "no", "é: *", "", "nULL", "a\u00a0b"]
    config = {"s": Path("a b"), "t": texts, "k": (1e-5, np.float64(2)), "m": [{"n": None}]}
    write_config(config, path, overwrite=False)
    expected = {"s": "a b", "t": texts, "k": [1e-5, 2.0], "m": [{"n": None}]}
    assert read_config(path) == yaml.safe_load(path.read_bytes()) == expected
    with pytest.raises(InputError):
        write_config({}, path, overwrite=False)


def test_random_text_never_crashes(read):
    rng = random.Random(0)
    pieces = [*"[]{},'\"\t\n\n|>?%!\\\x01", "a: ", "- ", "  ", "&x ", "*x", "<<: ", "1", "!!int "]
    for _ in range(1500):
        with contextlib.suppress(InputError):
            assert isinstance(read("".join(rng.choices(pieces, k=rng.randrange(12)))), dict)
    with pytest.raises(InputError):
        read('a: "\\UFFFFFFFF"')


def test_needs_no_numpy():
    code = "import sys, spherefilt.io.text.config; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_markdown_fence_is_passed_over(read):
    assert read("```yaml\nseed: 1\n```\n") == {"seed": 1}


def test_a_double_byte_accent_is_refused(tmp_path):
    (tmp_path / "a.yaml").write_bytes("signal: données.fits\n".encode("gbk"))
    with pytest.raises(InputError, match="unknown encoding"):
        read_config(tmp_path / "a.yaml")


def test_truncated_configs_never_crash(read):
    text = "signal: 'a b'\nsnr: &x [-10, 1e-3]\nmethods:\n  - {method: smooth, kappa: *x}\n"
    for size in range(len(text)):
        with contextlib.suppress(InputError):
            assert read(text[:size]).keys() <= {"signal", "snr", "methods"}


def test_no_break_spaces_are_layout_only_outside_values(read, tmp_path):
    names = [name.replace("~", "\u00a0") for name in ("a,~b", "a-~b", "a:~b", "~a", "a ~" * 60)]
    write_config({"signal": names, "mask": names[0]}, tmp_path / "run.yaml", overwrite=False)
    assert read_config(tmp_path / "run.yaml") == {"signal": names, "mask": names[0]}
    pasted = "mask:~a,~b\nsnr:~[1,~2,\n~~3,~'a:~b']\nm:\n~~-~{k:~1,~j:~2}\n~~-~a-~b\n"
    assert read(pasted.replace("~", "\u00a0")) == {
        "mask": names[0],
        "snr": [1, 2, 3, names[2]],
        "m": [{"k": 1, "j": 2}, names[1]],
    }
