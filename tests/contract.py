"""`EstimatorChecks` runs `smc.check_estimator`. New tests should call that themselves."""

from typing import ClassVar

import streamsmc as smc
from tests.streams import assert_same, run, simulated

__all__ = ["EstimatorChecks", "assert_same", "run"]


class EstimatorChecks:
    model: ClassVar
    options: ClassVar = {}
    length = 60

    def series(self, count):
        return simulated(self.model, count)

    def make(self, **changes):
        defaults = {"lag": 5, "block": 3, "particles": 64, "seed": 1}
        return smc.Smoother(self.model, **defaults | self.options | changes)

    def test_check_estimator(self):
        smc.check_estimator(self.make, *self.series(self.length))
