"""A study from its options to its folder of results, one noise draw to a task."""

from functools import partial

from spherefilt.io.text.config import write_config
from spherefilt.options import groups, records
from spherefilt.options.clashes import identities, refuse_clashes
from spherefilt.options.schema import Options
from spherefilt.runtime.tasks import running
from spherefilt.runtime.tasks.journal import FOLDER, Journal, Task
from spherefilt.runtime.tasks.workers import Workers
from spherefilt.studies import results
from spherefilt.studies.study import Row, Study


def conduct(options: Options, workers: Workers) -> list[Row] | None:
    """Run the study and give its summary; a shard only records its draws."""
    folder, study = options.output, Study(options, workers.threads)
    assert folder is not None
    tasks = [Task(str(number), trial) for number, trial in enumerate(study.trials())]
    files = [folder / name for name in results.FILES]
    config = folder / results.CONFIG
    named = {identity for path in options.arguments for identity in identities(path)}
    # A study may go on from the config that it wrote, which then stays as it is.
    if options.resume and named & {*identities(config)} and (folder / FOLDER).is_dir():
        files.remove(config)
    refuse_clashes(options, files)
    # With the methods spelt out, a config and the run.yaml made from it are the same settings.
    settings = records.fingerprint(options.only(options.given - {*groups.SETTINGS}))
    journal = Journal(folder, "draw", {**settings, "methods": study.config()["methods"]})
    job = running.Job(
        "Noise draws",
        partial(_work, options),
        journal,
        options.shard,
        options.resume,
        options.overwrite,
    )
    with running.performed(job, study.run, tasks, workers, files) as outcomes:
        if options.shard:
            return None
        if config in files:
            write_config(study.config(), config, overwrite=options.overwrite)
        rows = [row for outcome in outcomes for row in outcome.result]
        return results.write_all(study, rows, folder, overwrite=options.overwrite)


def _work(options: Options, threads: int) -> running.Work:
    return Study(options, threads).run
