"""Fit a volatility model to past returns, then keep it up to date as the market turns rough."""

import streamsmc as smc
from streamsmc.models import Volatility

calm, rough = Volatility(-1.0, 0.95, 0.3), Volatility(1.0, 0.9, 0.6)
_, past = smc.simulate(calm, 600, seed=1)
_, later = smc.simulate(rough, 3000, seed=2)


def show(label, model):
    print(f"{label:>22}: {model.mean:5.2f} {model.persistence:12.2f} {model.shock:6.2f}")


print(f"{'':22}   mean  persistence  shock")
fitted = smc.fit(Volatility(), past, particles=300, seed=1).model
show("true at first", calm)
show("fitted", fitted)

smoother = smc.Smoother(fitted, lag=10, block=50, learn=True, particles=300, seed=1)
for returns in later.reshape(3, -1):
    smoother.extend(returns)
    show(f"after {smoother.count} more", smoother.model)
show("true by then", rough)
