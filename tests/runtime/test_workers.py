"""The same rows from every kind of worker, and their shares of the cores."""

import json
import os
from pathlib import Path

import pytest
from processes import command, finished, on_ranks
from reference import csv_rows

from spherefilt.runtime import threads
from spherefilt.runtime.tasks import workers

STUDY = """
signal: [earth:16, earth:24]
snr: [10, 0]
realisations: 2
methods: [{method: adaptive, knows: noise level}, optimal, {method: smooth, kappa: [0.01, 0.1]}]
"""


def untimed(folder):
    return [{**row, "seconds": 0} for row in csv_rows(f"{folder}/results.csv")]


def test_serial_pooled_sharded_and_mpi_runs_give_the_same_rows(run):
    Path("study.yaml").write_text(STUDY)
    run("sweep study.yaml -o serial")
    finished(command("sweep study.yaml -o pooled --jobs 2"))
    for index in (3, 1, 2):
        run(f"sweep study.yaml -o sharded --shard {index}/3")
    assert not Path("sharded/results.csv").exists()
    assert "8 of 8 tasks were done" in run("sweep serial/run.yaml -o sharded --resume").stderr
    finished(on_ranks(3, "sweep study.yaml -o mpi"))
    assert len(untimed("serial")) == 32
    assert untimed("serial") == untimed("pooled") == untimed("sharded") == untimed("mpi")


@pytest.mark.parametrize("other", ["--seed 1", "--snr 5", "-L 8", "--methods threshold"])
def test_shards_of_different_studies_are_not_merged(run, other):
    line = "compare earth:12 --snr 0 --realisations 2 --methods optimal -o out"
    run(f"{line} --shard 1/2")
    run(f"{line} --shard 2/2 {other}")
    assert "cannot be resumed" in run(f"{line} --resume", 2).stderr


def test_mpi_denoises_a_batch_and_reports_a_bad_file(run):
    Path("bad.fits").write_text("no map")
    errors = finished(on_ranks(3, "denoise earth:8 bad.fits earth:9 --noise-power 1 -o out"), 2)
    assert errors.count("1 of 3 maps failed") == 1
    assert len(list(Path("out").glob("*.fits"))) == 2


def test_mpi_ends_on_bad_usage_and_refuses_a_lone_rank(run):
    assert finished(on_ranks(3, "compare earth:8 -o out"), 2).count("how much noise") == 1
    assert "one rank" in finished(on_ranks(1, "compare earth:8 --snr 0 -o out"), 2)


@pytest.mark.parametrize(
    ("environment", "jobs", "size", "each"),
    [
        ({}, 1, 1, 8),
        ({}, 3, 3, 2),
        ({}, 20, 8, 1),
        ({"SLURM_CPUS_PER_TASK": "4"}, 2, 2, 2),
        ({"OMP_NUM_THREADS": "1"}, 4, 4, 1),
        ({"OMP_NUM_THREADS": "3,1", "SLURM_CPUS_PER_TASK": "junk"}, 1, 1, 3),
    ],
)
def test_eight_cores_are_shared_out(monkeypatch, environment, jobs, size, each):
    monkeypatch.setattr(os, "environ", dict(environment))
    monkeypatch.setattr(threads, "affinity", lambda: set(range(8)))
    with workers.allocated(threads.available(), jobs=jobs) as given:
        assert (given.size, given.threads) == (size, each)


def test_ranks_share_only_the_cores_that_they_have_in_common():
    node = set(range(8))
    assert workers.share_of(node, [set(), node, node]) == 4
    assert workers.share_of({4, 5}, [set(), {2, 3}, {4, 5}]) == 2
    assert workers.share_of({0}, [{0}, {0}]) == 1


@pytest.mark.parametrize("mpi", [False, True])
def test_blas_and_ducc0_in_a_worker_keep_to_its_share(run, monkeypatch, mpi):
    Path("sitecustomize.py").write_text(
        "import atexit, json, os, sys\n"
        "@atexit.register\n"
        "def note():\n"
        "    if 'spherefilt.methods.optimal' in sys.modules:\n"
        "        import ducc0, threadpoolctl\n"
        "        sizes = [pool['num_threads'] for pool in threadpoolctl.threadpool_info()]\n"
        "        with open(f'pools-{os.getpid()}.json', 'w') as file:\n"
        "            json.dump([*sizes, ducc0.misc.thread_pool_size()], file)\n"
    )
    line = "denoise earth:8 earth:9 --method optimal --noise-power 1 -o out"
    words = on_ranks(3, line) if mpi else command(f"{line} --jobs 2")
    finished(["env", "-u", "OMP_NUM_THREADS", "PYTHONPATH=.", *words])
    sizes = [json.loads(path.read_text()) for path in Path().glob("pools-*")]
    assert sizes and all(len(each) > 1 for each in sizes)
    assert max(map(max, sizes)) <= max(1, len(threads.affinity()) // 2)
