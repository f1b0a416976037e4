"""A study from its options to its folder of results, one noise draw to a task."""

from functools import partial

from spherefilt.options import groups, records
from spherefilt.options.schema import Options
from spherefilt.runtime.atomic import check_outputs, remove_abandoned
from spherefilt.runtime.tasks import running
from spherefilt.runtime.tasks.journal import Journal, Task
from spherefilt.runtime.tasks.workers import Workers
from spherefilt.studies import results
from spherefilt.studies.study import Row, Study


def conduct(options: Options, workers: Workers) -> list[Row] | None:
    """Run the study and give its summary; a shard only records its draws."""
    folder, study = options.output, Study(options, workers.threads)
    assert folder is not None
    tasks = [Task(str(number), trial) for number, trial in enumerate(study.trials())]
    # With the methods spelt out, a config and the run.yaml made from it are the same settings.
    settings = records.fingerprint(options.only(options.given - {*groups.SETTINGS}))
    journal = Journal(folder, "draw", {**settings, "methods": study.config()["methods"]})
    files = [folder / name for name in results.FILES]
    job = running.Job(
        "Noise draws",
        partial(_work, options),
        journal,
        options.shard,
        options.resume,
        options.overwrite,
    )
    overwrite = running.may_replace_summary(job, tasks)
    check_outputs(files, overwrite=overwrite)
    outcomes = running.perform(job, tasks, workers)
    if options.shard:
        return None
    remove_abandoned(files)
    rows = [row for outcome in outcomes for row in outcome.result]
    return results.write_all(study, rows, folder, overwrite=overwrite)


def _work(options: Options, threads: int) -> running.Work:
    study = Study(options, threads)
    return lambda trial, _: study.run(trial)
