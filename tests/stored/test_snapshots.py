"""Each stored snapshot goes on as its pin records."""

import numpy as np
import pytest

from tests.stored.cases import CASES
from tests.stored.files import (
    SAMPLES,
    TESTS,
    checksum,
    edited,
    name_of,
    pinned,
    read_pin,
    read_sample,
)

PINS = pinned(CASES)


def departures(stem, snapshot, runs):
    """The figures that are further from the pin than is allowed."""
    case, pin = CASES[name_of(stem)], read_pin(stem)
    mean, error = ({k: np.array(v) for k, v in pin[part].items()} for part in ("mean", "error"))
    continuations, faults = case.continuations(snapshot, runs), {}
    for name, expected in mean.items():
        found = np.mean(continuations[name], axis=0)
        if not found.size and not expected.size:
            continue
        if found.shape != expected.shape:
            faults[name] = f"has the shape {found.shape}, not {expected.shape}"
            continue
        allowed = np.abs(found - expected) <= case.allowance(name, mean, error)
        if np.any(wrong := ~(allowed | (np.isnan(found) & np.isnan(expected)))):
            faults[name] = f"is {found[wrong]}, not {expected[wrong]}"
    return faults


@pytest.mark.parametrize("stem", PINS)
def test_it_goes_on_as_recorded(stem):
    assert not departures(stem, read_sample(stem), CASES[name_of(stem)].runs)


@pytest.mark.parametrize("stem", [s for s in PINS if getattr(CASES[name_of(s)], "seconds", True)])
@pytest.mark.slow
def test_a_stream_that_forgot_its_readings_would_be_noticed(stem):
    case = CASES[name_of(stem)]
    case.past(estimator := case.build(), blank=True)
    faults = departures(stem, estimator.snapshot(), case.runs)
    assert faults.keys() & {"final mean", "samples", "confirmed"}


@pytest.mark.parametrize(
    ("name", "array"),
    [("genealogy", "states"), ("marginal", "weights"), ("kalman", "means"), ("multirate", "knots")],
)
def test_an_array_that_was_read_one_step_out_would_be_noticed(name, array):
    def shift(key, values):
        return np.roll(values, 1, axis=0) if key == f"engine.{array}" else values

    stem = f"{name}-1"
    assert "pending mean" in departures(stem, edited(read_sample(stem), shift), CASES[name].runs)


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*-1.txt")), ids=lambda path: path.stem)
def test_it_opens_with_the_figures_that_it_was_stored_with(path):
    case = CASES[name_of(path.stem)]
    smoother = case.build()
    smoother.restore(read_sample(path.stem))
    found = [smoother.log_likelihood, *smoother.filtered.mean[0]]
    held = 1 + len(case.columns or smoother.names)
    np.testing.assert_allclose(found[:held], np.loadtxt(path)[:held], 1e-4)


def test_every_snapshot_has_a_pin_and_none_has_changed():
    assert {path.name.partition(".")[0] for path in TESTS.rglob("*-1.snapshot*")} <= set(PINS)
    assert [stem for stem in PINS if checksum(stem) != read_pin(stem)["sha256"]] == []
