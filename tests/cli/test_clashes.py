"""No command writes over one of its own inputs. The cases come from the commands' own options."""

from pathlib import Path

import click
import pytest

from spherefilt.cli import main
from spherefilt.options import groups
from spherefilt.options.schema import SCHEMA
from spherefilt.runtime.option import flag_of
from spherefilt.studies import results

# For each way to run a command: what else it needs, and the file that each output then is.
BATCH = {name: f"{name}/map.npy" for name in ("output", "residual", "uncertainty")}
MODES = [
    *(
        (name, "", "output", "x.png")
        for name in main.commands.keys() - {"compare", "sweep", "info"}
    ),
    *(("denoise", "", name, "x.png") for name in groups.BY_PRODUCTS if name != "draws"),
    *(("denoise", "--resume", name, file) for name, file in BATCH.items()),
    ("denoise", "--resume", "plot", "plot/map.png"),
    ("denoise", "--resume", "report", "x.json"),
    *(
        (name, "--snr 0", "output", f"output/{file}")
        for name in ("compare", "sweep")
        for file in results.FILES
    ),
    *(("compare", "--estimate e.npy", "output", f"output/{file}") for file in results.TABLES),
]


def takes_a_path(name):
    try:
        value = SCHEMA[name].parse("some.file")
    except ValueError:
        return False
    return isinstance(value[0] if isinstance(value, tuple) else value, Path)


def inputs_of(command):
    for parameter in main.commands[command].params:
        name = parameter.name
        if isinstance(parameter, click.Argument):
            yield "argument"
        elif name == "config" or (name in SCHEMA.keys() - {*groups.OUTPUTS} and takes_a_path(name)):
            yield name


def test_every_option_that_says_it_writes_is_an_output():
    writing = {n for n, option in SCHEMA.items() if option.help.startswith(("Write", "Draw"))}
    assert writing == {*groups.BY_PRODUCTS}


@pytest.mark.parametrize(("command", "extra", "output", "file"), sorted(MODES))
def test_each_input_named_as_each_output(run, command, extra, output, file):
    victim = Path(file)
    victim.parent.mkdir(exist_ok=True)
    Path("study.yaml").write_text("signal: earth:8\n")
    written = {"output": "other", output: victim.parts[0]}
    outputs = " ".join(f"{flag_of(name)} {path}" for name, path in written.items())
    usual = {"design-filter": "", "sweep": "study.yaml"}.get(command, "map.npy")
    for name in inputs_of(command):
        content = "earth:8\n" if name == "list" else "threads: 1\n"
        words = f"{usual} {flag_of(name)} {victim}"
        if name == "argument":
            words = f"{usual} {victim}" if command == "denoise" and extra else str(victim)
            if command == "denoise" and victim.name.startswith("map."):
                Path("alias.npy").symlink_to(victim)  # two maps may not share a name
                words = f"{usual} alias.npy"
            content += "signal: earth:8\n" * (command == "sweep")
        elif (command, name) == ("compare", "signal") and "--snr" in extra:
            words = f"--signal {victim}"
        victim.write_text(content)
        before = sorted(Path().rglob("*"))
        errors = run(f"{command} {words} {extra} {outputs} --overwrite", 2).stderr
        # --estimate takes no model, and --list makes folders of the outputs.
        causes = ("is an input", "has no effect with --estimate", "names a folder")
        assert any(cause in errors for cause in causes[: 2 + (name == "list")]), (name, errors)
        assert victim.read_text() == content and sorted(Path().rglob("*")) == before


@pytest.mark.parametrize(
    "words",
    [
        "earth:8 --mask symbolic.npy -o in/m[1].npy",
        "earth:8 --mask in/m[1].npy -o symbolic.npy",
        "earth:8 --mask hard.npy -o in/m[1].npy",
        "earth:8 --mask in/m[1].npy:MASK -o folder/m[1].npy",
        "earth:8 --noise-samples 'in/*.npy' -o hard.npy",
        "earth:8 --config in/config.yaml -o hard.npy",
        "--list in/list.txt -o out --report hard.npy",
        "--list in/list.txt -o out --report in/list.txt",
        "'in/*.npy' -o folder --shard 2/2",
    ],
)
def test_an_input_is_known_by_any_name(run, words):
    Path("in").mkdir()
    Path("in/m[1].npy").write_text("mine")
    Path("in/config.yaml").write_text("mask: m[1].npy\n")
    Path("in/list.txt").write_text("m*.npy\n")
    Path("symbolic.npy").symlink_to("in/m[1].npy")
    Path("hard.npy").hardlink_to("in/m[1].npy")
    Path("folder").symlink_to("in")
    assert "is an input" in run(f"denoise {words} --overwrite", 2).stderr
    assert Path("in/m[1].npy").read_text() == Path("hard.npy").read_text() == "mine"
