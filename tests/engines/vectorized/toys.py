import numpy as np

import streamsmc as smc


@smc.vectorized_model
class Walk:
    q: float = 1.0
    r: float = 15000.0

    def initial(self):
        return smc.Normal(1000.0, 500.0)

    def transition(self, x, step):
        return smc.Normal(x, np.sqrt(self.q))

    def observation(self, x, step):
        return smc.Normal(x, np.sqrt(self.r))
