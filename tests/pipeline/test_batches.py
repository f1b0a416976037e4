"""Denoising many files."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from processes import command, finished
from reference import random_field

import spherefilt
from spherefilt.methods import filters
from spherefilt.pipeline import beams

SMOOTH = "--method smooth --kappa 0.01"


@pytest.fixture(autouse=True)
def maps(run):
    Path("in").mkdir()
    for seed, name in enumerate("abc"):
        np.save(f"in/{name}.npy", np.random.default_rng(seed).normal(size=12 * 4**2))


def names(folder):
    return sorted(path.name for path in Path(folder).glob("[!.]*"))


@pytest.mark.parametrize(
    "inputs", ["in/a.npy in/b.npy in/c.npy", "'in/*.npy'", "--list list.txt", "'in/*' --jobs 2"]
)
def test_each_output_is_what_a_run_on_its_input_alone_gives(run, inputs):
    Path("list.txt").write_text('# maps\r\nin/a.npy\r\n\r\n  "in/[bc].npy" \r\n', "utf-16")
    assert "3 of 3 maps" in run(f"denoise {inputs} --noise-rms 0.5 -o out").stdout
    assert names("out") == names("in")
    for name in names("in"):
        alone = spherefilt.denoise(f"in/{name}", noise_rms=0.5).values
        np.testing.assert_allclose(np.load(f"out/{name}"), alone, atol=1e-12)


def test_one_map_goes_into_a_folder_that_exists_or_ends_in_a_slash(run):
    run(f"denoise in/a.npy {SMOOTH} -o out/")
    run(f"denoise in/b.npy {SMOOTH} -o out")
    run(f"denoise earth:8 {SMOOTH} -o out")
    assert names("out") == ["a.npy", "b.npy", "earth_8.fits"]


def test_by_products_go_to_folders_and_the_report_covers_all_maps(run):
    run("denoise in/a.npy in/b.npy --noise-rms 1 -o out --residual r --plot out --report all.json")
    assert names("out") == ["a.npy", "a.png", "b.npy", "b.png"]
    np.testing.assert_allclose(np.load("out/b.npy") + np.load("r/b.npy"), np.load("in/b.npy"))
    report = json.loads(Path("all.json").read_text())
    assert [each["input"] for each in report["maps"]] == ["in/a.npy", "in/b.npy"]


def test_a_list_finds_paths_beside_itself_and_refuses_ambiguous_ones(run):
    Path("in/list.txt").write_text("a.npy\nin/b.npy\n")
    run(f"denoise --list in/list.txt {SMOOTH} -o out")
    assert names("out") == ["a.npy", "b.npy"]
    shutil.copy("in/c.npy", "a.npy")
    assert "full path" in run(f"denoise --list in/list.txt {SMOOTH} -o other", 2).stderr


def test_bad_files_are_named_do_not_stop_the_rest_and_can_be_mended(run):
    Path("in/b.npy").write_text("no map")
    line = f"denoise in/a.npy in/b.npy in/gone.npy in/c.npy {SMOOTH} -o out --report all.json"
    errors = run(line, 2).stderr
    assert "2 of 4 maps failed" in errors and "in/b.npy" in errors and "in/gone.npy" in errors
    assert names("out") == ["a.npy", "c.npy"]
    assert len(json.loads(Path("all.json").read_text())["failed"]) == 2
    shutil.copy("in/a.npy", "in/b.npy")
    shutil.copy("in/a.npy", "in/gone.npy")
    assert "2 of them from an earlier run" in run(f"{line} --resume").stdout
    assert json.loads(Path("all.json").read_text())["failed"] == []


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("in/b.npy in/a.npy other/a.npy -o out", "would both write"),
        ("in/a.npy in/a.npy -o out", "would both write"),
        ("'in/*' -o in --overwrite", "both an input and an output"),
        ("'in/*' -o out.fits", "names a folder"),
        ("'in/*' -o out --residual out", "two outputs"),
        ("'in/*' -o out --nsigma 2", "no effect"),
        ("'in/*' -o out --mask gone.fits", "gone.fits does not exist"),
        ("'in/*.fits' -o out", "No file matches"),
        ("'in/*' -o out --shard 4/3", "is not I/N"),
        ("'in/*' -o out --jobs 2 --mpi", "exclude each other"),
        ("-o out", "Name a map"),
    ],
)
def test_refusals_come_before_any_work(run, words, message):
    shutil.copytree("in", "other")
    assert message in run(f"denoise {words} {SMOOTH}", 2).stderr
    assert names(".") == ["in", "other"] and not Path("in/.spherefilt").exists()


def test_what_the_maps_share_is_built_once(run, monkeypatch):
    calls = []
    for module, name in ((beams, "beam_of"), (filters, "_block_gain")):
        plain = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=plain: calls.append(f.__name__) or f(*a))
    np.save("signal.npy", random_field(12).values[0])
    run("denoise 'in/*' --method optimal-block --signal-template signal.npy --noise-rms 1 -o out")
    assert calls == ["beam_of"] + ["_block_gain"] * 12


def test_shards_cover_every_map_once_whether_counted_from_0_or_1(run):
    for first in (0, 1):
        for index in (first, first + 1):
            run(f"denoise 'in/*' {SMOOTH} -o out{first} --shard {index}/2 --report {first}.json")
        assert names(f"out{first}") == names("in") and not Path(f"{first}.json").exists()
    run(f"denoise 'in/*' {SMOOTH} -o out1 --resume --report 1.json")
    assert len(json.loads(Path("1.json").read_text())["maps"]) == 3


class TestResuming:
    line = f"denoise 'in/*' {SMOOTH} --mask mask.npy -o out"

    @pytest.fixture(autouse=True)
    def first_run(self, run, maps):
        np.save("mask.npy", np.ones(12 * 4**2))
        run(self.line)

    def test_only_what_is_missing_is_redone(self, run):
        kept = Path("out/a.npy").stat().st_ino
        Path("out/b.npy").unlink()
        os.utime("in/a.npy", (0, 0))
        shutil.copy("in/a.npy", "in/d.npy")
        assert "4 of 4 maps are in out, 2 of them" in run(f"{self.line} --resume").stdout
        assert Path("out/a.npy").stat().st_ino == kept

    def test_it_must_be_asked_for(self, run):
        assert "--resume" in run(self.line, 2).stderr
        assert "earlier" not in run(f"{self.line} --overwrite").stdout

    def test_other_settings_are_refused(self, run):
        assert "another --kappa" in run(f"{self.line} --kappa 0.02 --resume", 2).stderr

    @pytest.mark.parametrize(
        ("path", "message"),
        [
            ("mask.npy", "another --mask"),
            ("in/b.npy", "in/b.npy is not the file"),
            ("out/b.npy", "out/b.npy has changed"),
        ],
    )
    def test_other_content_is_refused_even_with_the_old_size_and_time(self, run, path, message):
        before = Path(path).stat()
        np.save(path, np.full(12 * 4**2, 0.5))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert message in run(f"{self.line} --resume", 2).stderr

    def test_a_file_that_is_not_ours_is_not_replaced(self, run):
        shutil.copy("in/a.npy", "in/d.npy")
        Path("out/d.npy").write_text("mine")
        assert "out/d.npy exists" in run(f"{self.line} --resume", 2).stderr

    @pytest.mark.parametrize(("text", "message"), [("{", "damaged"), ('{"version": 2}', "later")])
    def test_an_unreadable_record_is_named(self, run, text, message):
        next(Path("out/.spherefilt").iterdir()).write_text(text)
        assert message in run(f"{self.line} --resume", 2).stderr


def test_accents_in_a_list_and_a_config_work_in_an_ascii_locale(run, monkeypatch):
    Path("in/a.npy").rename("in/é.npy")
    Path("list.txt").write_text("in/é.npy\n", "utf-8")
    Path("run.yaml").write_text("output: filtré/\n", "utf-8")
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setenv(name, value)
    finished(command(f"denoise --list list.txt --config run.yaml {SMOOTH}"))
    assert Path("filtré/é.npy").exists()
