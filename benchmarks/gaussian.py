"""What `method="gaussian"` and `method="auto"` cost, on one core, with building the smoother.

The first smooths a whole series of ranges and bearings, as does filterpy's unscented filter and
smoother. The second is compared with `backward` on a model where it keeps to particles.
"""

import math

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

import streamsmc as smc
from benchmarks.calibration_models import RangeBearing, coast
from benchmarks.timing import best_time, print_table, time_ratio, use_one_core

MOTION = np.kron(np.eye(2), [[1.0, 1.0], [0.0, 1.0]])


def with_filterpy(model: RangeBearing, ys: np.ndarray) -> np.ndarray:
    """Its quickest form, which does not wrap bearings. These tracks keep clear of the cut."""
    unscented = UnscentedKalmanFilter(
        dim_x=4,
        dim_z=2,
        dt=1.0,
        fx=lambda x, dt: MOTION @ x,
        hx=lambda x: np.array([math.hypot(x[0], x[2]), math.atan2(x[2], x[0])]),
        points=MerweScaledSigmaPoints(4, alpha=1.0, beta=0.0, kappa=0.0),
    )
    unscented.x = np.array([law.mean for law in model.initial()])
    unscented.P = np.diag([law.std**2 for law in model.initial()])
    unscented.Q, unscented.R = np.array(coast(unscented.x, model.q).cov), np.diag([1.0, 1e-4])
    return unscented.rts_smoother(*unscented.batch_filter(ys))[0]


def row(count: int) -> tuple:
    model = RangeBearing(q=0.1, east=2000.0, north=0.0)
    states, ys = smc.simulate(model, count, seed=1)
    works = [
        lambda: smc.smooth(model, ys, method="gaussian").mean,
        lambda: with_filterpy(model, ys),
    ]
    errors = [float(np.mean((work() - states) ** 2) ** 0.5) for work in works]
    costs = [best_time(work, 3) / count * 1e6 for work in works]
    return f"{count:,}", *costs, 1 / time_ratio(*works, rounds=5), *errors


def overhead(lag: int, count: int) -> tuple:
    series = [smc.simulate(smc.models.Growth(), count, seed=seed)[1] for seed in range(5)]

    def work(method: str) -> None:
        for seed, ys in enumerate(series):
            smoother = smc.Smoother(smc.models.Growth(), lag=lag, method=method, seed=seed)
            smoother.extend(ys)
            smoother.flush()

    return lag, count, time_ratio(lambda: work("auto"), lambda: work("backward"))


if __name__ == "__main__":
    use_one_core()
    header = ["Readings", "Ours, µs", "filterpy, µs", "Speed-up", "Our RMSE", "Its RMSE"]
    print_table(header, map(row, (150, 1000)))
    runs = [overhead(lag, count) for count in (150, 2000) for lag in (0, 10, count)]
    print_table(["Lag", "Readings", "Time of `auto` over `backward`"], runs)
