"""A stack's layers and a map's draws as tasks: the files are those of a run in one process."""

import json
from pathlib import Path

import numpy as np
import pytest
import skies

STACK = "denoise stack.npy --joint --no-network --noise-rms 1"
MAP = "denoise a.npy --no-network --noise-rms 1 --uncertainty-draws 3"


def outputs(name):
    return f"-o {name}/out.npy --uncertainty {name}/error.npy --report {name}/report.json"


def assert_alike(folder, other):
    paths = sorted(path.relative_to(folder) for path in Path(folder).rglob("*.npy"))
    assert len(paths) > 1
    for path in paths:
        np.testing.assert_allclose(np.load(other / path), np.load(folder / path), atol=1e-4)
    errors = (json.loads(Path(x, "report.json").read_text()) for x in (folder, other))
    first, second = (each["error_rms_before"] for each in errors)
    assert first == pytest.approx(second)


@pytest.fixture
def maps(run):
    rng = np.random.default_rng(0)
    layers = rng.normal(3 * skies.dust(rng, 8), 1, (5, 768))
    layers[3] = np.nan
    np.save("stack.npy", layers)
    np.save("a.npy", layers[0])


@pytest.mark.parametrize("line", [STACK, MAP + " --draws {}/draws"], ids=["layers", "draws"])
def test_jobs_and_shards_give_the_same_files(run, maps, line):
    def denoise(name, options="", status=0):
        return run(f"{line.format(name)} {outputs(name)} {options}", status)

    denoise("plain")
    denoise("jobs", "--jobs 2")
    assert_alike("plain", "jobs")
    assert "This shard is done" in denoise("shards", "--shard 2/2").output
    assert not Path("shards/out.npy").exists()
    assert "2 of 4 tasks were done already" in denoise("shards", "--resume").output
    assert_alike("plain", "shards")
    assert "4 of 4 tasks were done already" in denoise("shards", "--resume").output
    assert "exists" in denoise("plain", "--resume", 2).output
    for name in "a.npy", "stack.npy":
        np.save(name, 2 * np.load(name))
    assert "another input" in " ".join(denoise("shards", "--resume", 2).output.split())
    denoise("shards", "--jobs 1 --overwrite")
