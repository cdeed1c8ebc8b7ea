"""Fixtures and settings shared by every test."""

import contextlib
import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests import brokers

ROOT = Path(__file__).parent.parent
# Quick runs still hold every engine, model and audio class to its pins and to `check_estimator`.
ACCURACY_SUITES = [ROOT / "tests" / name for name in ("audio", "engines", "learning", "models")]
NO_RECORDINGS = "the recordings are absent; STREAMSMC_DATA names their folder"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
gc.set_threshold(100_000)  # The compiler makes millions of objects, and keeps them.


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings, which is not part of the project."""
    named = os.environ.get("STREAMSMC_DATA")
    folder = Path(named or ROOT.parent / "shared" / "data")
    if not folder.is_dir():
        if named:
            pytest.fail(f"STREAMSMC_DATA is {named}, which is not a folder", pytrace=False)
        pytest.skip(NO_RECORDINGS)
    return folder


@pytest.fixture
def broker(tmp_path):
    """A running broker: Mosquitto, or the embedded one where that is not installed."""
    with brokers.any_broker(tmp_path) as server:
        yield server


@pytest.fixture
def mosquitto(tmp_path):
    """Call it, with any further lines of config, to start a Mosquitto."""
    if not brokers.MOSQUITTO:
        pytest.skip("this test needs Mosquitto, which is not installed")
    with contextlib.ExitStack() as stack:
        yield lambda *settings: stack.enter_context(brokers.Mosquitto(tmp_path, *settings))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`make quick` leaves out these, and whatever else is marked slow."""
    for item in items:
        needs_more = {"broker", "mosquitto", "daemons", "site", "data"} & set(item.fixturenames)
        if needs_more or any(map(item.path.is_relative_to, ACCURACY_SUITES)):
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _strict((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _strict((yield))


def _strict(report):
    """In CI, only the lack of the recordings excuses a test."""
    if report.skipped and os.environ.get("CI") and NO_RECORDINGS not in str(report.longrepr):
        report.outcome = "failed"
        report.longrepr = f"no test may be skipped in CI: {report.longrepr}"
        vars(report).pop("wasxfail", None)  # with it, pytest would not count the failure
    return report
