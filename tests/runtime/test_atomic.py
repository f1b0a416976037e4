import errno
from pathlib import Path

import pytest

from spherefilt.runtime.atomic import atomic, check_outputs, together
from spherefilt.runtime.errors import InputError, SpherefiltError


@pytest.fixture(params=["hard links", "no hard links"])
def path(request, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if request.param == "no hard links":
        monkeypatch.setattr(Path, "hardlink_to", refuse)
    return tmp_path / "out"


def contents(folder):
    return {file.name: file.read_text() for file in folder.iterdir()}


def test_file_appears_only_when_whole(path):
    with atomic(path / "new", overwrite=False) as temporary:
        temporary.write_text("new")
        assert not (path / "new").exists()
    assert contents(path) == {"new": "new"}


@pytest.mark.parametrize(
    ("failure", "seen"),
    [
        (OSError(errno.ENOSPC, "No space"), SpherefiltError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_failure_leaves_the_old_file(path, failure, seen):
    path.write_text("old")
    with pytest.raises(seen), atomic(path, overwrite=True) as temporary:
        temporary.write_text("half")
        raise failure
    assert contents(path.parent) == {"out": "old"}


def test_file_that_appears_meanwhile_is_not_replaced(path):
    with pytest.raises(InputError, match="--overwrite"), atomic(path, overwrite=False) as temporary:
        temporary.write_text("mine")
        path.write_text("theirs")
    assert contents(path.parent) == {"out": "theirs"}


def test_a_name_taken_meanwhile_takes_back_those_of_its_group(path):
    path.write_text("old")
    with pytest.raises(InputError, match="last exists"), together():
        for name in ("out", "new", "last"):
            with atomic(path.with_name(name), overwrite=name == "out") as temporary:
                temporary.write_text("mine")
        path.with_name("last").write_text("theirs")
    assert contents(path.parent) == {"out": "old", "last": "theirs"}


def test_overwriting_follows_a_link_and_keeps_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target)
    with atomic(link, overwrite=True) as temporary:
        temporary.write_text("new")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o640)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["old"], "--overwrite"),
        (["."], "is a folder"),
        (["old/new"], "not a folder"),
        (["a", "b/../a"], "two outputs"),
        (["a", "a/b"], "a file and a folder"),
        (["x" * 300], "cannot be written"),
    ],
)
def test_outputs_are_checked_beforehand(tmp_path, names, message):
    (tmp_path / "old").touch()
    with pytest.raises(InputError, match=message):
        check_outputs([None, *(tmp_path / name for name in names)], overwrite=False)
