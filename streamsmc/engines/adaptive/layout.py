"""A stream's state: its settings, its memory, and a ring of steps, as records in one array.

Sizes are in the stream's working unit, which is 1 unless the readings' squares would overflow.
"""

from typing import NamedTuple

import numpy as np

# How the level moved since the last reading that measured it.
RESTING = 0  # not at all: the reading is the very same, or is a value that it often rests at
CALM = 1  # by the stream's usual drift, under its usual noise
WALKING = 2  # by a random walk, as large as its latest moves
CURVING = 3  # by a random walk of the slope, likewise
NOISY = 4  # little, under noise as large as the latest moves
JUMPED = 5  # by a step of any size
TURNED = 6  # by a change of slope of any size
MOTIONS = 7
# A step has a hypothesis for each motion, and two in which the reading did not measure the level.
EXCURSION, LONG_EXCURSION = 7, 8  # the first such reading, and a later one
HYPOTHESES = 9
UNKNOWN = MOTIONS  # the motion of a hypothesis that has believed no reading yet

FILTERS = 48  # in the bank
HINDSIGHT = 2  # readings that must follow one before anything is learnt from it
CODES, PEAKS = 6, 6  # how many recurring values, and sizes of excursions, are remembered
HISTORY = 256  # steps among which `patterns` looks for analogues
REACH = 6  # steps on each side, from which it predicts one
PREDICTORS, MOODS = 14, 3  # they are scored apart where the signal is quiet, ordinary and lively
WHOLE = 255  # a share of one, as a byte
RANGE = 1e30  # of sizes in the working unit: products of several of their squares must be finite

SETTINGS = np.dtype(
    [
        *[
            (name, "f8") for name in ("minimum", "maximum", "period", "origin")
        ],  # a period of 0 is none
        # What is known beforehand, or 0: stds of a reading and the slope, and a high speed.
        *[(name, "f8") for name in ("noise", "least_noise", "slope", "speed")],
        *[(name, "f8") for name in ("again", "stuck")],  # chances: another excursion; the same one
        ("tail", "f8"),  # the probability on each side of the band
        ("score", "f8"),  # how many stds a normal band reaches
        ("negligible", "f8"),  # the backward pass drops explanations with less of the weight
        ("damping", "f8"),  # how fast a curving slope decays, per pace
        ("habits", "f4", (MOTIONS, MOTIONS)),  # imagined counts of each motion after each
        *[(name, "i1") for name in ("on_change", "pulses")],  # 1, 0, or -1 to work it out
        *[(name, "?") for name in ("counter", "genealogy", "parks")],
        ("axes", "u1"),
        ("first_motion", "u1"),
    ],
    align=True,
)


class Layout(NamedTuple):
    memory: np.dtype
    step: np.dtype
    branch: np.dtype
    candidate: np.dtype
    estimate: np.dtype
    memory_size: int

    def size(self, steps: int) -> int:
        return SETTINGS.itemsize + self.memory.itemsize + steps * self.step.itemsize


def _record(*fields: tuple, **named: str) -> np.dtype:
    """Each keyword is a type, and its value the names of the fields that have it."""
    plain = [(name, kind) for kind, names in named.items() for name in names.split()]
    return np.dtype([*fields, *plain], align=True)


def _layout(point: str, *extras: tuple) -> Layout:
    """The records for readings of the type `point`. The memory also has the fields `extras`."""
    belief = [("level", point), ("slope", point)]
    belief += [(name, "f8") for name in ("level_var", "cross_var", "slope_var")]
    parents = ("parents", "u1", (HYPOTHESES, HYPOTHESES))  # [child, parent]: shares of WHOLE
    hypothesis = _record(
        *belief,  # as at the last reading that it believed
        ("last", point),  # that reading
        ("age", "f8"),  # the time since
        ("drift", "f8"),  # how fast the level's variance grew on the way there
        ("sway", "f8"),  # and the slope's
        ("noise", "f8"),  # the reading's variance
    )
    step = _record(
        ("hypotheses", hypothesis, HYPOTHESES),
        ("reading", point),  # the latest
        ("secant", point),  # the slope of the line from the level before
        ("place", point),  # the mean level over the last `stay` readings, if it has stayed put
        ("guess", point),  # what `patterns` expects here, if the reading is missing
        ("dt", "f8"),
        ("unit", "f8"),
        ("pace", "f8"),
        ("pulse", "f4", 2),  # for each excursion, the probability that it is a real pulse
        ("stay", "f4"),
        ("arrival", "f4"),  # the share of RESTING that has just come to rest
        ("held", "f4"),  # the odds that the reading before was held until now
        ("trust", "f4"),  # how much of the way to the guess the level moves
        ("span", "f4"),  # the time between the two readings that the guess rests on
        ("cycle_noise", "f4"),  # the std of the noise beside a cycle, or 0 if there is none
        parents,
        ("seen", "u1"),  # how many axes were read
        ("sudden", "?"),  # the level stood still until this step
        ("fresh", "?"),  # the stream started again here
    )
    survey = _record(
        ("last", point),
        ("earlier", point),  # the reading before that
        f8="count silence pace gap irregularity repeats alternations smallest sightings quantum"
        " stated log_accuracy strays fine",
    )
    bank = _record(
        *[(name, kind, FILTERS) for name, kind in belief],  # variances are in units of `noise`
        ("noise", "f8", FILTERS),
        ("score", "f4", FILTERS),
        f8="memory misfit silence calm_noise calm_drift calm_sway",
    )
    code = _record(("value", point), f8="faults rests")
    excursions = _record(
        ("codes", code, CODES),
        ("peaks", "f8", PEAKS),
        ("on_change", "f8"),  # as in the settings, but 1 once the stream has shown that
        ("before", point),  # the latest reading that was believed
        f8="lowest highest low high pulse_height peak_count rises floors ceilings believed"
        " surprises holds quiet silences schedule",
    )
    recent = _record(
        ("reading", point),
        parents,
        ("motions", "u1", HYPOTHESES),  # the parents'
        f8="gap variance least move pulse code arrival silent",
    )
    memory = _record(
        ("survey", survey),
        ("bank", bank),
        ("excursions", excursions),
        ("recent", recent, HINDSIGHT + 1),
        ("weights", "f8", HYPOTHESES),  # of the latest step's hypotheses
        ("scales", "f8", HYPOTHESES),  # the variance of their latest surprises, or 0 if unknown
        ("switches", "f4", (MOTIONS, MOTIONS)),  # fading counts of each motion after each
        ("motions", "u1", HYPOTHESES),
        *extras,
        f8="readings outliers pulses strayed strayed_again jump_size run unit"
        " log_likelihood ending forecasting",
    )
    branch = _record(
        # The evidence at the next reading that it believes, that reading, and the way there.
        *[(name, point) for name in ("value", "slope", "last", "secant")],
        ("shares", "f8", HYPOTHESES),  # of its parents
        ("ahead", "f8"),  # the time until then
        ("own", "f8"),  # its weight before other branches joined it
        f8="variance lead slope_precision drift sway damping weight",
        i8="hypothesis motion sudden",
    )
    candidate = _record(*belief, ("weight", "f8"), ("erases", "i8"))  # a level for one step
    estimate = _record(  # in the readings' own unit
        *[(name, point) for name in ("level", "slope", "lower", "upper")],
        f8="level_std slope_std scatter outlier jump alarms",
    )
    return Layout(memory, step, branch, candidate, estimate, memory.itemsize)


_PATTERNS = _record(
    ("values", "f8", HISTORY),  # oldest first
    ("gaps", "f8", 2 * REACH + 1),  # the time before each of the latest
    ("moods", _record(("losses", "f8", PREDICTORS), f8="sizes squares"), MOODS),
    ("status", "u1", HISTORY),
    f8="stir scored cycle_noise",
    i8="count",
)
LINE, PLANE = _layout("f8", ("patterns", _PATTERNS)), _layout("c16")
