import gc
import os
from pathlib import Path

import matplotlib
import pytest
import threadpoolctl

from commands import CLEAN_UP, RARE_COLLECTIONS, shared_client

matplotlib.use("agg")
gc.set_threshold(RARE_COLLECTIONS)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Every test works in a folder of its own."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def client():
    return shared_client()


@pytest.fixture(scope="session", autouse=True)
def _clean_up():
    with CLEAN_UP:
        yield


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    """Each core has a process of tests already, and spare BLAS threads only spin."""
    with threadpoolctl.threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def reference_data():
    """Outside data with known answers; docs/architecture.md says what the folder holds."""
    if "LEHR_REFERENCE_DATA" not in os.environ:
        pytest.skip("LEHR_REFERENCE_DATA is not set")
    return Path(os.environ["LEHR_REFERENCE_DATA"])
