"""A run replaces only what it made itself, or was told to."""

import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from processes import command, finished

import spherefilt
from spherefilt.pipeline import files

SMOOTH = "--method smooth --kappa 0.01"
LINE = f"denoise 'in/*' {SMOOTH} -o out"
STUDY = "compare earth:8 --snr 0 --realisations 1 --methods optimal -o out"


@pytest.fixture(autouse=True)
def maps(run):
    rng = np.random.default_rng(0)
    for folder in ("in", "other"):
        Path(folder).mkdir()
        for name in "abc":
            np.save(f"{folder}/{name}.npy", rng.normal(size=12 * 4**2))


def before_map(monkeypatch, name, action):
    """Do something once, just before this map is read."""
    load, pending = files.load_to_denoise, [action]

    def loading(source, options):
        if source == Path(name) and pending:
            pending.pop()()
        return load(source, options)

    monkeypatch.setattr(files, "load_to_denoise", loading)


def interrupt():
    raise KeyboardInterrupt


def is_from(source, output):
    expected = spherefilt.denoise(source, method="smooth", kappa=0.01).values
    return np.allclose(np.load(output), expected)


@pytest.mark.parametrize(
    ("words", "file"),
    [("--residual other", "other/a.npy"), ("--report other/b.npy", "other/b.npy")],
)
def test_resuming_spares_by_products_that_it_never_made(run, words, file):
    run(LINE)
    before = Path(file).read_bytes()
    assert f"{file} exists" in run(f"{LINE} --resume {words}", 2).stderr
    assert Path(file).read_bytes() == before


def test_resuming_adds_by_products_and_replaces_its_own_report_until_that_is_edited(run):
    run(f"{LINE} --report r.json")
    run(f"{LINE} --report r.json --residual removed --resume")
    np.testing.assert_allclose(np.load("out/a.npy") + np.load("removed/a.npy"), np.load("in/a.npy"))
    Path("r.json").write_text("mine")
    assert "r.json exists" in run(f"{LINE} --report r.json --resume", 2).stderr


def test_a_name_that_a_stopped_task_never_wrote_is_not_ours(run, monkeypatch):
    before_map(monkeypatch, "in/b.npy", interrupt)
    run(LINE, 130)
    Path("out/b.npy").write_text("mine")
    assert "out/b.npy exists" in run(f"{LINE} --resume", 2).stderr


@pytest.mark.parametrize("resume", ["", "--resume"])
def test_the_second_batch_to_publish_a_name_fails(run, monkeypatch, resume):
    rival = f"denoise other/b.npy other/c.npy {SMOOTH} -o out {resume}"
    before_map(monkeypatch, "in/a.npy", lambda: finished(command(rival)))
    assert "2 of 3 maps failed" in run(f"{LINE} {resume}", 2).stderr
    run(f"{LINE} --resume", 2)
    assert is_from("in/a.npy", "out/a.npy") and is_from("other/b.npy", "out/b.npy")
    assert "2 of them from an earlier run" in run(f"{rival} --resume").stdout


def test_a_by_product_that_appears_meanwhile_is_never_replaced(run, monkeypatch):
    Path("r").mkdir()
    before_map(monkeypatch, "in/a.npy", lambda: Path("r/a.npy").write_text("theirs"))
    run(f"{LINE} --residual r", 2)
    run(f"{LINE} --residual r --resume", 2)
    assert Path("r/a.npy").read_text() == "theirs"


def test_a_stopped_overwrite_resumes(run, monkeypatch):
    run(f"denoise 'other/*' {SMOOTH} -o out --report r.json")
    before_map(monkeypatch, "in/b.npy", interrupt)
    run(f"{LINE} --report r.json --overwrite", 130)
    assert "1 of them from an earlier run" in run(f"{LINE} --report r.json --resume").stdout
    assert all(is_from(f"in/{name}.npy", f"out/{name}.npy") for name in "abc")


def test_resuming_removes_what_a_killed_writer_kept_beside_its_file(run):
    killed = (
        "import os\nfrom spherefilt.io import formats\n"
        "def write(data, path, history):\n"
        "    (path.parent / '.copy').write_text('a copy of the input')\n"
        "    os.kill(os.getpid(), 9)\n"
        "formats._layout = lambda *_: type('Layout', (), {'write': write})"
    )
    finished(command(LINE, before=killed), -signal.SIGKILL)
    assert list(Path("out").rglob(".copy"))
    run(f"{LINE} --resume")
    assert [path.name for path in Path("out").rglob(".*")] == [".spherefilt"]


def test_a_study_resumes_when_moved_and_from_its_own_config_but_spares_edits(run):
    run(STUDY)
    shutil.copytree("out", "moved", copy_function=shutil.copyfile)
    inode = Path("moved/run.yaml").stat().st_ino
    run("sweep moved/run.yaml -o moved --resume")
    assert Path("moved/run.yaml").stat().st_ino == inode
    Path("out/summary.md").write_text("my notes")
    assert "summary.md exists" in run(f"{STUDY} --resume", 2).stderr


def test_a_mask_with_brackets_and_a_column_serves_a_batch(run):
    spherefilt.write(spherefilt.read(np.ones(12 * 4**2)), "mask[v2].fits")
    column = spherefilt.read("mask[v2].fits")._dataset.names[0]
    assert "3 of 3" in run(f"{LINE} --mask 'mask[v2].fits:{column}'").stdout


def test_a_failed_figure_leaves_the_map(run, monkeypatch):
    monkeypatch.setattr(files, "figure", lambda *_: 1 / 0)
    errors = run(f"denoise in/a.npy {SMOOTH} -o a.npy --plot a.png", 1).stderr
    assert "a.npy is written" in errors and is_from("in/a.npy", "a.npy")


def test_a_closed_standard_output_is_no_failure(run):
    finished(["sh", "-c", 'exec "$@" >&-', "sh", *command(LINE)])
    assert is_from("in/c.npy", "out/c.npy")


def test_a_study_past_the_limit_is_refused(run):
    assert "100,000 draws" in run(f"{STUDY} --realisations 100001", 2).stderr
