import re
import time

from numba.core import event

from streamsmc.cli._compiling import CompileProgress


def test_a_line_counts_on_while_compiling_and_is_then_wiped(capsys):
    with event.install_listener("numba:compile", CompileProgress()):
        assert not capsys.readouterr().err
        shown = ""
        with event.trigger_event("numba:compile"):
            with event.trigger_event("numba:compile"):
                pass
            while "1 functions" not in shown:
                time.sleep(0.05)
                shown += capsys.readouterr().err
    assert "Compiling" in shown and re.search(r"\r {40,}\r$", capsys.readouterr().err)
