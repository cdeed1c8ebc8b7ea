import threading
from concurrent.futures import ThreadPoolExecutor

import streamsmc as smc
from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.models import Growth


def test_a_new_stream_does_not_wait_for_another_that_is_compiling(monkeypatch):
    slow, quick = (smc.Smoother(Growth(), lag=2, method="backward", seed=k) for k in (1, 2))
    began, may_end, table = threading.Event(), threading.Event(), ParticleFilter.forward_table

    def held(engine):
        if not began.is_set():
            began.set()
            may_end.wait()
        return table(engine)

    monkeypatch.setattr(ParticleFilter, "forward_table", held)
    with ThreadPoolExecutor(2) as pool:
        try:
            waiting = pool.submit(slow.extend, [1.0] * 5)
            assert began.wait(60)
            assert len(pool.submit(quick.extend, [1.0] * 5).result(300)) == 3
        finally:
            may_end.set()
    assert len(waiting.result()) == 3
