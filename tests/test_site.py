"""The manual builds as a site, without a warning, and its reference is that of the code."""

import subprocess
import sys

import pytest

from tests.formats.recipes import DOCS


@pytest.mark.slow
def test_the_site_builds_with_its_reference(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=DOCS.parent, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    for page, texts in {
        "api": ["smooth_table", "the most readings that"],
        "commands": ["--from-broker", "The column that names each row"],
        "config": ["park_after", "The silence after which a stream leaves memory"],
        "metrics": ["streamsmc_rejections_total", "pipeline, reason", "streamsmc_ready"],
    }.items():
        html = (tmp_path / "reference" / page / "index.html").read_text()
        assert all(text in html for text in texts), page
