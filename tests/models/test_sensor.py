from typing import ClassVar

from streamsmc.models import Sensor
from tests.contract import EstimatorChecks


class TestContract(EstimatorChecks):
    model = Sensor()
    options: ClassVar = {"paths": 3}
