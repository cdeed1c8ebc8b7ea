"""Find an aircraft on a map, from its own reckoning of its speed and the height of the ground."""

import numpy as np

import streamsmc as smc


@smc.model
class Flight:
    heights: np.ndarray  # in metres, on a grid whose cells are the unit of distance
    drift: float = 0.15
    noise: float = 10.0

    state_names = ("east", "north")
    input_names = ("east_speed", "north_speed")
    default_particles = 5000

    def initial(self):
        return smc.Uniform(10.0, 70.0), smc.Uniform(10.0, 70.0)

    def transition(self, place, step):
        east, north = place[0] + step.inputs[0], place[1] + step.inputs[1]
        return smc.Normal(east, self.drift), smc.Normal(north, self.drift)

    def observation(self, place, step):
        i, across = cell(place[0], self.heights.shape[0])
        j, up = cell(place[1], self.heights.shape[1])
        south = (1 - across) * self.heights[i, j] + across * self.heights[i + 1, j]
        north = (1 - across) * self.heights[i, j + 1] + across * self.heights[i + 1, j + 1]
        return smc.Normal((1 - up) * south + up * north, self.noise)


def cell(position, count):
    """The grid line before a position, and the way on to the next. A particle may leave the map."""
    line = min(max(int(position), 0), count - 2)
    return line, min(max(position - line, 0.0), 1.0)


rng, grid = np.random.default_rng(1), np.indices((200, 200)).T
hills = 15 * np.cos(grid @ rng.normal(0, 0.15, (2, 40)) + rng.uniform(0, 7, 40)).sum(axis=2)
model, speeds = Flight(hills), np.full((120, 2), (1.0, 0.8))
states, readings = smc.simulate(model, 120, inputs=speeds, seed=1)
found = smc.smooth(model, readings, inputs=speeds, seed=1)

error = np.sqrt(np.mean((found.mean - states) ** 2))
print(f"from anywhere in 60 by 60 cells, to an error of {error:.2f} cells")
