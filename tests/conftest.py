import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Every test works in a folder of its own."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def client():
    """Two real worker processes, on loopback."""
    import distributed

    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(scope="session")
def reference_data():
    """Outside data with known answers; docs/architecture.md says what the folder holds."""
    if "LEHR_REFERENCE_DATA" not in os.environ:
        pytest.skip("LEHR_REFERENCE_DATA is not set")
    return Path(os.environ["LEHR_REFERENCE_DATA"])
