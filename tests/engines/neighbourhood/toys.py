import streamsmc as smc

CHANCES = (0.0, 0.5, 0.2, 0.3)


@smc.variable_rate_model
class Blend:
    """A mean of the knots' values, each weighted by its nearness."""

    neighbours: tuple = (2, 2)
    noise: float = 0.6

    def initial(self):
        return smc.Normal(0.0, 1.0)

    def initial_gap(self, knot):
        return smc.Categorical((0.0, 0.0, 0.5, 0.5))

    def gap(self, knot):
        return smc.Categorical(CHANCES)

    def transition(self, knot, gap):
        return smc.Normal(0.7 * knot.value, 0.6 * smc.math.sqrt(gap))

    def between(self, before, after, time):
        total = weights = 0.0
        for knot in before + after:
            weight = 1 / (1 + abs(knot.time - time))
            total, weights = total + weight * knot.value, weights + weight
        return total / weights

    def observation(self, x, step):
        return smc.Normal(x, self.noise)


@smc.variable_rate_model
class Flowing(Blend):
    def initial_gap(self, knot):
        return smc.Gamma(2.0, 0.7)

    def gap(self, knot):
        return smc.Gamma(3.0, 1.0)
