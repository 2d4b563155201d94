"""Functions of which SymPy knows nothing but the derivative.

It would otherwise ask at each level of a nested call whether the argument is real, or write a maximum with each of
its arguments twice. Both take a time that grows exponentially with the depth.
"""

import math
from typing import Any

import sympy

Symbolic = Any  # SymPy has no annotations
_GAUSSIAN = 2 / math.sqrt(math.pi)


class Opaque(sympy.Function):
    """In generated code it has its class's name."""

    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        """The derivative by each argument."""
        raise NotImplementedError

    def fdiff(self, argindex: int = 1) -> Symbolic:
        return sympy.sympify(self.slopes(*self.args)[argindex - 1])

    def _eval_evalf(self, precision: int) -> None:
        return None


class Step(Opaque):
    """Its derivative is taken to be 0 everywhere."""

    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        return (0,)


class Positive(Step):
    """1 above 0, and else 0."""


class Sign(Step):
    pass


class Floor(Step):
    pass


class Remainder(Opaque):
    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        return 1, -self.step

    @property
    def step(self) -> Symbolic:
        """It jumps where this does."""
        return Floor(self.args[0] / self.args[1])


class Magnitude(Opaque):
    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        return (Sign(*arguments),)


class Larger(Opaque):
    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        is_first = Positive(arguments[0] - arguments[1])
        return is_first, 1 - is_first


class Smaller(Opaque):
    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        is_first = Positive(arguments[1] - arguments[0])
        return is_first, 1 - is_first


class Power(Opaque):
    """SymPy's own power has the derivative n bⁿ / b, which is 0/0 at b = 0, and may overflow by expanding (a b)ⁿ."""

    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        base, exponent = arguments
        return exponent * Power(base, exponent - 1), self * Log(base)


class Exp(Opaque):
    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        return (self,)


class Log(Opaque):
    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        return (1 / arguments[0],)


class Sin(Opaque):
    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        return (Cos(*arguments),)


class Cos(Opaque):
    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        return (-Sin(*arguments),)


class Tan(Opaque):
    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        return (1 + self**2,)


class Asin(Opaque):
    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        return (1 / sympy.sqrt(1 - arguments[0] ** 2),)


class Atan(Opaque):
    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        return (1 / (1 + arguments[0] ** 2),)


class Sinh(Opaque):
    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        return (Cosh(*arguments),)


class Cosh(Opaque):
    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        return (Sinh(*arguments),)


class Tanh(Opaque):
    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        return (1 - self**2,)


class Erf(Opaque):
    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        return (_GAUSSIAN * Exp(-(arguments[0] ** 2)),)


class Erfc(Opaque):
    def slopes(self, *arguments: Symbolic) -> tuple[Symbolic, ...]:
        return (-_GAUSSIAN * Exp(-(arguments[0] ** 2)),)
