"""`check_estimator` passes a sound estimator, and names the fault of each broken one."""

import pickle
import threading
from dataclasses import dataclass, replace

import numpy as np
import pytest

import streamsmc as smc
from streamsmc.models import Level

YS = np.random.default_rng(0).normal(size=40)


@dataclass
class Result:
    values: np.ndarray


class Sums:
    """The running sum, a reading late, with a dither that depends on the seed."""

    def __init__(self, seed):
        self.seed, self.count, self.total, self.waiting = seed, 0, 0.0, []

    def extend(self, ys):
        for y in ys:
            self.count, self.total = self.count + 1, self.total + float(y)
            self.waiting.append(self.total + self.dither())
        final, self.waiting = self.waiting[:-1], self.waiting[-1:]
        return Result(np.array(final))

    def dither(self):
        return np.sin(self.seed + self.count).item()

    def flush(self):
        final, self.waiting = self.waiting, []
        return Result(np.array(final))

    def snapshot(self):
        return pickle.dumps((self.seed, self.count, self.total, self.waiting))

    def restore(self, data):
        self.seed, self.count, self.total, self.waiting = pickle.loads(data)


class Overflows(Sums):
    def dither(self):
        return np.inf if self.count == 33 else 0.0


class Silent(Sums):
    def extend(self, ys):
        return Result(np.empty(0))


class Unseeded(Sums):
    def dither(self):
        return np.random.default_rng().normal()


class NeedsTheMainThread(Sums):
    def dither(self):
        return float(threading.current_thread() is threading.main_thread())


class WritesToItsInput(Sums):
    def extend(self, ys):
        return super().extend(np.abs(ys, out=ys))


class ReusesItsOutput(Sums):
    def extend(self, ys):
        values = super().extend(ys).values
        buffer = vars(self).setdefault("buffer", np.empty(len(YS)))[: len(values)]
        buffer[:] = values
        return Result(buffer)


class CountsCalls(Sums):
    def extend(self, ys):
        self.total += 1e-9
        return super().extend(ys)


class KeepsItsOwnSeed(Sums):
    def restore(self, data):
        _, self.count, self.total, self.waiting = pickle.loads(data)


class ForgetsWhatIsPending(Sums):
    def restore(self, data):
        super().restore(data)
        self.waiting = []


class FlushesTwice(Sums):
    def flush(self):
        return Result(np.array(self.waiting))


class Leaks(Sums):
    def extend(self, ys):
        vars(self).setdefault("kept", []).append(np.zeros(100))
        return super().extend(ys)


class StoresItsHistory(Sums):
    def snapshot(self):
        return super().snapshot() + bytes(self.count)


def test_a_sound_estimator_passes_and_its_data_are_left_alone():
    ys = YS.copy()
    smc.check_estimator(Sums, ys)
    np.testing.assert_array_equal(ys, YS)


@pytest.mark.parametrize(
    ("broken", "complaint"),
    [
        (Overflows, "must be finite. But `values` is not"),
        (Silent, "there are none"),
        (Unseeded, "A seed must fix every number"),
        (NeedsTheMainThread, "on any thread"),
        (WritesToItsInput, "changed its input"),
        (ReusesItsOutput, "earlier results must be left alone"),
        (CountsCalls, "however the stream is cut"),
        (KeepsItsOwnSeed, "A restored snapshot"),
        (ForgetsWhatIsPending, "A restored snapshot"),
        (FlushesTwice, "a second flush returns more"),
        (Leaks, "Memory must not grow.* it grew"),
        (StoresItsHistory, "the snapshot grew"),
    ],
)
def test_a_broken_estimator_is_caught(broken, complaint):
    with pytest.raises(AssertionError, match=complaint):
        smc.check_estimator(broken, YS)


class SwapsItsBand(smc.Smoother):
    def extend(self, *data):
        found = super().extend(*data)
        return replace(found, lower=found.upper, upper=found.lower)

    def flush(self):
        found = super().flush()
        return replace(found, lower=found.upper, upper=found.lower)


class PushesSomethingElse(smc.Smoother):
    def push(self, y, time):
        return super().push(np.float32(y), time)


class FlushesToPredict(smc.Smoother):
    def predict(self, steps):
        self.flush()
        return super().predict(steps)


@pytest.mark.parametrize(
    ("broken", "complaint"),
    [
        (SwapsItsBand, "`lower` is over `upper`"),
        (PushesSomethingElse, "`push` must give the same"),
        (FlushesToPredict, "change nothing"),
    ],
)
def test_a_broken_smoother_is_caught(broken, complaint):
    with pytest.raises(AssertionError, match=complaint):
        smc.check_estimator(broken, model=Level(), lag=3, method="exact")


@pytest.mark.parametrize(
    ("data", "message"), [((), "data is missing"), ((YS[:3],), "8 or more"), ((YS, YS[1:]), "one")]
)
def test_unfit_data_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        smc.check_estimator(Sums, *data)
