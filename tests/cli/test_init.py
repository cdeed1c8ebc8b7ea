import pytest
from click.testing import CliRunner

from streamsmc.cli import main
from tests.formats.recipes import DOCS

SERVICES = sorted((DOCS.parent / "services").glob("*.toml"))


@pytest.mark.parametrize("path", SERVICES, ids=lambda path: path.stem)
def test_init_prints_the_config(path):
    assert CliRunner().invoke(main, ["init", path.stem]).stdout_bytes == path.read_bytes()


def test_an_unknown_name_lists_the_known_ones():
    result = CliRunner().invoke(main, ["init", "sensor"])
    assert result.exit_code == 2 and "'gps'" in result.stderr and "'sensors'" in result.stderr
