"""Snapshots written by an earlier release must keep opening. Never regenerate these samples."""

import gzip
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

import streamsmc as smc
from streamsmc.models import TVAR, Curve, Growth, HiddenMarkov, Level, Linear, Track

SAMPLES = Path(__file__).parent / "samples"
WAVE = 2 + np.sin(np.arange(24) / 3)
CASES = {
    "backward": (Growth(), {"paths": 2}, WAVE),
    "auto-lag": (Level(), {"lag": "auto", "max_lag": 12}, WAVE),
    "duration": (Level(), {"lag": timedelta(seconds=3), "max_lag": 5}, WAVE),
    "map": (Growth(), {"method": "map"}, WAVE),
    "map-reverse": (Growth(), {"method": "map-reverse"}, WAVE),
    "kalman": (Linear(), {"method": "exact"}, WAVE),
    "chain": (HiddenMarkov(), {"method": "exact"}, WAVE),
    "track": (Track(), {}, np.c_[48 + WAVE / 1e4, 11 - WAVE / 1e4]),
    "curve": (Curve(), {}, WAVE),
    "tvar": (TVAR(order=2), {"paths": 2}, WAVE / 10),
    "multirate": (smc.Multirate(Level(), 3), {"paths": 2}, WAVE),
}


def build(name):
    model, options, _ = CASES[name]
    return smc.Smoother(model, **{"lag": 3, "particles": 16, "seed": 1} | options)


@pytest.mark.parametrize("name", CASES)
def test_format_1_opens_and_goes_on(name):
    smoother = build(name)
    smoother.restore(gzip.decompress((SAMPLES / f"{name}-1.snapshot.gz").read_bytes()))
    assert (smoother.count, smoother.time) == (20, 19)
    recorded = np.loadtxt(SAMPLES / f"{name}-1.txt")
    np.testing.assert_allclose(
        [smoother.log_likelihood, *smoother.filtered.mean[0]], recorded, 1e-4
    )
    rest = smc.Estimates.concatenate([smoother.extend(CASES[name][2][20:]), smoother.flush()])
    assert len(rest) > 4
    assert rest.index[-1] == 23
    assert np.isfinite(rest.mean).all()
