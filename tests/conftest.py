import gc

from mpi4py import MPI

import pytest

COMM = MPI.COMM_WORLD


def pytest_configure(config):
    config.addinivalue_line("markers", "ranks: needs every core, so it runs with no other test")
    config.addinivalue_line("markers", "long: left to `make test-long`, which CI also runs")
    config.addinivalue_line("markers", "parallel: test_mpi.py also runs it under mpiexec")
    config.addinivalue_line("markers", "launches: starts processes, so it cannot run under mpiexec")


def pytest_addoption(parser):
    parser.addoption("--first-cases", action="store_true", help="one selected case of each test")


@pytest.hookimpl(trylast=True)  # after -m and -k have chosen
def pytest_collection_modifyitems(config, items):
    if config.getoption("--first-cases"):
        first = {(item.path, item.originalname): item for item in reversed(items)}
        items[:] = reversed(first.values())


def pytest_collection_finish():
    gc.collect()
    gc.freeze()  # the collection after each test then skips all that was imported


def pytest_runtest_setup(item):
    if COMM.size > 1 and item.get_closest_marker("launches"):
        pytest.skip("starts processes of its own")


@pytest.fixture(autouse=True)
def collect_together():
    """Destructors of DOLFINx objects are collective."""
    yield
    if COMM.size > 1:
        gc.collect()
        COMM.barrier()


@pytest.fixture
def folder(tmp_path):
    """One temporary folder for all ranks."""
    return COMM.bcast(tmp_path)


@pytest.fixture
def marching(monkeypatch):
    """Problems in time count as long ones, so that small ones are marched too."""
    monkeypatch.setattr("dolfinx_sbsm._driver.budget._SHORT_ROWS", 0)
