import distributed
import pytest


@pytest.fixture(scope="module")
def scheduler():
    """Threads of this process, which start at once and can see its in-memory file system."""
    options = {"processes": False, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with distributed.LocalCluster(n_workers=1, protocol="tcp", **options) as cluster:
        yield cluster.scheduler_address
