import dataclasses

import numpy as np
import pytest

import streamsmc as smc
from streamsmc.core import snapshots
from streamsmc.models import Growth

YS = np.linspace(0, 5, 12)


class Doubler:
    """Version 2 renamed its array, and version 3 doubled it."""

    migrations = (
        lambda owner, stored: {"new": stored.arrays["old"]},
        lambda owner, stored: {"new": 2 * stored.arrays["new"]},
    )


def opened(version, **arrays):
    stored = snapshots.read(
        snapshots.write(snapshots.Stored({"model": "Doubler"}, arrays, version))
    )
    snapshots.migrate(stored, Doubler())
    snapshots.fill(state := {"new": np.zeros(1)}, stored)
    return state["new"][0]


def test_each_version_takes_just_the_steps_after_it():
    one = np.ones(1)
    assert (opened(1, old=one), opened(2, new=one), opened(3, new=one)) == (2, 2, 1)


def test_a_later_version_and_a_wrong_layout_are_refused():
    with pytest.raises(ValueError, match="version 4; upgrade streamsmc"):
        opened(4, new=np.ones(1))
    for version in (1, 3):
        with pytest.raises(ValueError, match="another definition of Doubler"):
            opened(version, other=np.ones(1))


def test_a_stream_keeps_the_default_that_it_was_stored_under(monkeypatch):
    def build(**options):
        return smc.Smoother(Growth(), lag=2, method="backward", seed=1, **options)

    monkeypatch.setattr(Growth, "default_particles", 30, raising=False)
    (before := build()).extend(YS[:6])
    monkeypatch.setattr(Growth, "default_particles", 50)
    (after := build()).restore(before.snapshot())
    (again := build()).restore(after.snapshot())
    np.testing.assert_array_equal(again.extend(YS[6:]).mean, before.extend(YS[6:]).mean)
    with pytest.raises(ValueError, match="particles = 30, not 50"):
        build(particles=50).restore(before.snapshot())
    with pytest.raises(ValueError, match="particles = 30, not 50"):
        build().restore(build(particles=30).snapshot())


def test_a_refused_snapshot_leaves_the_method_as_it_was():
    stored = snapshots.read(smc.Smoother(smc.models.Level(), lag=2, method="backward").snapshot())
    smoother = smc.Smoother(smc.models.Level(), lag=2)
    with pytest.raises(ValueError, match="another definition"):
        smoother.restore(
            snapshots.write(dataclasses.replace(stored, defaults=["method"], arrays={}))
        )
    assert smoother.method == "exact"
