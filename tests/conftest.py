"""Fixtures for all tests."""

import os
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def separate_cache(tmp_path_factory):
    """Keep what the checks remember of the tests' files out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("VIGILFLOW_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def sample_data():
    """Return the folder of real recordings, or skip. A file missing from it is a failure."""
    folder = os.environ.get("VIGILFLOW_SAMPLE_DATA")
    if not folder:
        pytest.skip("real recordings are needed: set VIGILFLOW_SAMPLE_DATA to their folder")
    return Path(folder).resolve()


@pytest.fixture
def pomegranate():
    """Skip the test without the extra. CI installs it, so there its absence is a failure."""
    if find_spec("pomegranate") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs the extra: make pomegranate")
