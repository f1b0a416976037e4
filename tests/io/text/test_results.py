import csv
import json
from pathlib import Path

import numpy as np

from spherefilt.io.text.results import write_csv, write_json, write_markdown


def test_csv_keeps_numbers_and_disarms_formulas(tmp_path):
    texts = ["=1+1", "+A1", "-x", "@SUM(A1)", " =1", "\tx"]
    others = [np.float64(-0.1), -3, "-2.5", -np.inf, 'a,"b"\r=c', None]
    rows = [{"a": text, "b": other} for text, other in zip(texts, others, strict=True)]
    write_csv(["a", "b"], rows, tmp_path / "t.csv", overwrite=False)
    with (tmp_path / "t.csv").open(newline="") as file:
        found = list(csv.DictReader(file))
    assert [row["a"] for row in found] == ["'" + text for text in texts]
    assert [row["b"] for row in found] == ["-0.1", "-3", "-2.5", "-inf", 'a,"b"\r=c', ""]


def test_markdown_escapes_markup(tmp_path):
    rows = [{"a": "x|*y*\n<b> _z_", "snr_db": 10.7312, "n": np.int64(123456)}]
    write_markdown(["a", "snr_db", "n"], rows, tmp_path / "t.md", overwrite=False)
    assert (tmp_path / "t.md").read_text().splitlines() == [
        "| a | snr_db | n |",
        "| --- | ---: | ---: |",
        r"| x\|\*y\* \<b\> \_z\_ | 10.73 | 123456 |",
    ]


def test_json_is_strict(tmp_path):
    report = {"a": np.array([1, np.nan]), "b": (np.float32("inf"), np.True_), "c": Path("é")}
    write_json(report, tmp_path / "r.json", overwrite=False)
    expected = {"a": [1, None], "b": [None, True], "c": "é"}
    assert json.loads((tmp_path / "r.json").read_text()) == expected
