import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real files from other projects, which the repository does not carry."""
    folder = os.environ.get("SPHEREFILT_TEST_DATA")
    if not folder:
        pytest.skip("set SPHEREFILT_TEST_DATA to the folder of real files")
    return Path(folder)
