from typing import ClassVar

from streamsmc.models import Track
from tests.contract import EstimatorChecks


class TestContract(EstimatorChecks):
    model = Track()
    options: ClassVar = {"paths": 3}
