import pytest

import streamsmc as smc
from streamsmc.models import Curve, HiddenMarkov, Level, Linear, Sensor


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (Linear(), "exact"),
        (HiddenMarkov(), "map"),
        (Sensor(), "backward"),
        (Curve(), "backward"),
        (smc.Multirate(Level(), 2), "backward"),
    ],
)
def test_a_summation_that_the_engine_does_not_do_is_refused(model, method):
    with pytest.raises(ValueError, match=r"^summation is 'fgt'; .* takes 'auto' or 'direct'"):
        smc.Smoother(model, lag=3, method=method, summation="fgt")
