"""Normal random numbers in single precision, by the Box–Muller transform of NumPy's random bits.

Drawing is most of the cost of a move. With polynomials for the logarithm and the sine, the compiler vectorises the
transform, which makes it several times as fast as NumPy's own sampler. The tails end at 6.8 standard deviations.
"""

import math
from collections.abc import Sequence

import numba
import numpy as np
from numpy import float32, int32

from shortcut_train.physics.arrays import Array

_AT_ONCE = 2**15  # numbers, which fit into the cache
_ROOT_HALF = 0x3F3504F3  # the bits of √½
_ATANH = tuple(float32(-4 / (2 * n + 1)) for n in range(4))  # −2 ln m = −4 atanh((m − 1)/(m + 1))
_SIN = tuple(float32((-1) ** n / math.factorial(2 * n + 1)) for n in range(6))
_COS = tuple(float32((-1) ** n / math.factorial(2 * n)) for n in range(7))


@numba.njit("void(i4[::1], f4[::1])", error_model="numpy", fastmath={"contract"})
def _transform(words: Array, numbers: Array) -> None:
    """Fill `numbers` from as many random 32-bit `words`.

    A word of the first half gives a uniform u and the radius r = √(−2 ln u), and one of the second half an angle θ.
    The first half of the numbers are r cos θ, and the second r sin θ.
    """
    half = len(words) // 2
    unity = float32(1)
    angles = words[half:]
    sines = numbers[half:]
    for index in range(half):
        uniform = float32(abs(float32(words[index]) + float32(0.25)) * float32(2.0**-31))
        # u = mantissa × 2^power, with the mantissa between √½ and √2.
        bits = uniform.view(int32)
        power = int32(int32(bits - _ROOT_HALF) >> 23)
        mantissa = int32(bits - (power << 23)).view(float32)
        ratio = (mantissa - unity) / (mantissa + unity)
        y = ratio * ratio
        minus_two_log = ratio * (_ATANH[0] + y * (_ATANH[1] + y * (_ATANH[2] + y * _ATANH[3])))
        radius = math.sqrt(minus_two_log - float32(power) * float32(2 * math.log(2)))
        half_angle = float32(angles[index]) * float32(math.pi * 2.0**-32)
        y = half_angle * half_angle
        sin = half_angle * (unity + y * (_SIN[1] + y * (_SIN[2] + y * (_SIN[3] + y * (_SIN[4] + y * _SIN[5])))))
        cos = unity + y * (_COS[1] + y * (_COS[2] + y * (_COS[3] + y * (_COS[4] + y * (_COS[5] + y * _COS[6])))))
        numbers[index] = radius * (cos * cos - sin * sin)
        sines[index] = radius * float32(2) * sin * cos


def standard_normal(seed: Sequence[int], shape: tuple[int, ...]) -> Array:
    """Independent standard normal numbers in single precision, which depend only on the `seed` and their count."""
    bits = np.random.SFC64(seed)
    count = math.prod(shape)
    numbers = np.empty(count + count % 2, dtype=float32)
    for first in range(0, count, _AT_ONCE):
        part = numbers[first : first + _AT_ONCE]
        _transform(bits.random_raw(len(part) // 2).view(int32), part)
    return numbers[:count].reshape(shape)
