import os
import shlex
from pathlib import Path
from unittest import mock

import numpy  # noqa: F401 - it loads the BLAS that is limited below
import pytest
import threadpoolctl
from click.testing import CliRunner

from spherefilt.cli import main

# Tests run side by side, and BLAS pools that spin on each other's cores would slow them all.
if "PYTEST_XDIST_WORKER" in os.environ:
    threadpoolctl.threadpool_limits(1)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real files from other projects, which the repository does not carry."""
    folder = os.environ.get("SPHEREFILT_TEST_DATA")
    if not folder:
        pytest.skip("set SPHEREFILT_TEST_DATA to the folder of real files")
    return Path(folder)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a command line in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        with mock.patch.dict(os.environ):  # a command sets the sizes of thread pools there
            result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == status, result.output
        assert "Traceback" not in result.output
        return result

    return run
