"""Which stepper is the quickest. That follows from sizes and rates, and never from a clock."""

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.sparse.explicit import Explicit
from shortcut_train.physics.numerics.sparse.generator import Generator
from shortcut_train.physics.numerics.sparse.implicit import Implicit
from shortcut_train.physics.numerics.sparse.stepper import Precision, Stepper
from shortcut_train.physics.numerics.sparse.uniformisation import Uniformisation

_NEVER_STIFF = 30.0  # the largest rate times the time, up to which nothing else is considered


def stepper_for(generator: Generator, coefficients: Array, precision: Precision) -> Stepper:
    speed = generator.speed(coefficients)
    changing = len(coefficients) > 1
    usual = Explicit if changing else Uniformisation
    is_stiff = speed > _NEVER_STIFF and usual.effort(generator, speed) > Implicit.effort(generator, changing=changing)
    return (Implicit if is_stiff else usual)(generator, coefficients, speed, precision)
