"""Migrating checkpoints of the release 97c12b5, whose policy on a simulator was a linear layer on cosines."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment
from shortcut_train.policy.mirrored import MirroredRollouts


def released_protocol(environment: Environment, checkpoint: dict[str, Array]) -> Array | None:
    """The protocol that such a checkpoint holds, or None if it is not one."""
    if "square.0" not in checkpoint:  # of Adam
        return None
    modes = np.arange(environment.space.steps.rows)
    cosines = np.cos(np.pi * (modes[:, None] + 0.5) * modes / len(modes)) / (1 + modes) ** 2
    return MirroredRollouts(environment).noise_free((cosines @ checkpoint["policy.0"].reshape(len(modes), -1),))
