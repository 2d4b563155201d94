"""Whether a number hangs on an approximation that the problem itself makes, and that the replay therefore shares."""

import numpy as np

from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.problem.protocol import Protocol

WORTH_SAYING = 0.01  # of the dissipation, or of a condition's scale
# Where a step is cut. The parts are unequal, so that no frequency in a formula can be in step with them.
_CUTS = np.sort(np.arange(9) * (5**0.5 - 1) / 2 % 1)


def cut_finer(protocol: Protocol) -> Protocol:
    """The same piecewise-constant controls on shorter steps."""
    times = np.append(protocol.t_start[:, None] + protocol.durations[:, None] * _CUTS, protocol.times[-1])
    return Protocol(protocol.controls, times, protocol.values.repeat(len(_CUTS), axis=0))


def what_changes(own: Evaluation, finer: Evaluation, dissipation: float) -> str | None:
    """A phrase, if `finer` says something else than `own`."""
    if abs(finer.objective - own.objective) > WORTH_SAYING * dissipation + 1e-9 * own.cost_unit:
        return f"the objective is {finer.objective:.4g}, and not {own.objective:.4g}"
    if finer.misses[0] <= own.misses[0] + WORTH_SAYING:
        return None
    if finer.condition_values and max(finer.condition_misses) >= finer.misses[0]:
        index = int(np.argmax(finer.condition_misses))
        return f"conditions[{index}] gets {finer.condition_values[index]:.4g}"
    return f"the protocol ends {finer.misses[0]:.3g} from the target"
