"""Influenza in an English boarding school in 1978, by a stochastic SIR model with no density.

The counts are of the boys in bed on each day, out of 763 (British Medical Journal, 4 March 1978),
after a day with the one who brought it.
"""

import numpy as np

import streamsmc as smc

BOYS, SUBSTEPS = 763, 6
IN_BED = [1, 3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


@smc.model
class Flu:
    contacts: float = 1.0  # infectious ones, by a boy in a day
    recovery: float = 1.0  # a day

    state_names = ("susceptible", "ill")

    def initial(self):
        return BOYS - 1, 1

    def transition(self, x, step, rng):
        susceptible, ill = x
        dt = step.dt / SUBSTEPS
        for _ in range(SUBSTEPS):
            caught = rng.binomial(susceptible, 1 - np.exp(-self.contacts * ill / BOYS * dt))
            cured = rng.binomial(ill, 1 - np.exp(-self.recovery * dt))
            susceptible, ill = susceptible - caught, ill + caught - cured
        return susceptible, ill

    def observation(self, x, step):
        return smc.NegativeBinomial(x[1] + 0.1, 10.0)


fitted = smc.fit(Flu(), IN_BED, particles=300, seed=1)
for name, error in fitted.standard_errors.items():
    print(f"{name}: {getattr(fitted.model, name):.2f}, with a standard error of {error:.2f}")

prior = {"contacts": smc.Uniform(0.0, 10.0), "recovery": smc.Uniform(0.0, 3.0)}
options = {"particles": 100, "chains": 2, "draws": 400, "warmup": 200, "seed": 1}
draws = smc.posterior(fitted.model, IN_BED, prior=prior, **options).draws
low, middle, high = np.quantile(draws["contacts"] / draws["recovery"], [0.05, 0.5, 0.95])
print(f"R0: {middle:.1f}, and with 90% probability from {low:.1f} to {high:.1f}")

found = smc.smooth(fitted.model, IN_BED, paths=20, seed=1)
print(f"boys never infected: {found.columns()['susceptible'][-1]:.0f}")
print("ill on each day, in one possible outbreak:", found.paths[:, 0, 1].astype(int))
