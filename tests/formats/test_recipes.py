import pytest
from numpy.testing import assert_array_equal

from streamsmc.formats.payloads import PayloadFormat, decode
from tests.formats.recipes import RECIPES


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda recipe: recipe.name)
def test_each_sample_gives_the_documented_readings(recipe):
    spec = PayloadFormat(
        **{k: v for k, v in recipe.pipeline.items() if k in PayloadFormat.model_fields}
    )
    for _, payload, expected in recipe.samples:
        found = decode(spec, payload.encode(), 1.8e9)
        assert [t for r in found for t in r.times] == [e.time or 1.8e9 for e in expected]
        assert_array_equal([v for r in found for v in r.values], [e.value for e in expected])
