"""The alarms that an engine raises on an estimate, and the warning that explains them."""

import inspect
import warnings
from pathlib import Path

# Flags, added together in `summaries[step, ALARMS, 0]`. The first four mean "do not trust this".
FEW_PARTICLES, LOST_TRACK, MISFIT, NOT_GAUSSIAN = 1, 2, 4, 8
ERASED = 16  # the reading was set aside as an outlier
HELD = 32  # the state kept its previous value right up to this step

# The most telling cause comes first.
_CAUSES = {
    LOST_TRACK: (
        "lost track: nothing that it held possible explains the readings. Give the model more "
        "process noise, or heavier tails such as smc.StudentT"
    ),
    MISFIT: (
        "readings that the model does not fit: they keep falling outside what it predicts. Check "
        "its noise levels and units, or let smc.fit find them"
    ),
    FEW_PARTICLES: (
        "too few particles: independent halves of them disagree, or the estimate rests on a "
        'handful. Use more particles, give the model a proposal, or try method="gaussian"'
    ),
    NOT_GAUSSIAN: (
        'a posterior that is far from Gaussian. Use method="backward", with many particles'
    ),
}
UNRELIABLE = sum(_CAUSES)
_PACKAGE = Path(__file__).parents[1]


class AccuracyWarning(UserWarning):
    """Some estimates may be wrong by more than their band says. `Estimates.reliable` says which."""


def explain(alarms: int) -> str:
    """The causes of these alarms, each with what to change."""
    return ". Also ".join(cause for flag, cause in _CAUSES.items() if alarms & flag)


def warn(model: object, index: int, alarms: int) -> None:
    """Issue the warning from the line of the user's program that asked for the estimate."""
    frame, level = inspect.currentframe(), 1
    while frame and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, level = frame.f_back, level + 1
    message = f"{type(model).__name__}'s estimate {index} is not reliable. Cause: {explain(alarms)}"
    warnings.warn(message, AccuracyWarning, stacklevel=level)
