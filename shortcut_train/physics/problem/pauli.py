"""Sums of Pauli words, such as "0.5 ZI - 0.2 XX" or "(X + iY)/2".

The text is rewritten as a formula whose names are the words, and read by the grammar of formulas. It is never run.
"""

import math
import operator
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import IMAGINARY_UNIT, NAME, NUMBER, parse_complex
from shortcut_train.physics.problem.functions import FUNCTIONS

PAULI = {
    "I": np.eye(2, dtype=complex),
    "X": np.array([[0, 1], [1, 0]], dtype=complex),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.array([[1, 0], [0, -1]], dtype=complex),
}
_MAX_TEXT = 20_000
_WORD = re.compile("[IXYZ]+", re.IGNORECASE)
_TOKEN = re.compile(rf"{NUMBER.pattern}(?:\s*j(?=[IXYZixyz]*\b))?|{NAME.pattern}|\S")
_SIGMA = re.compile("(i?)(?:sigma|σ)_?(x|y|z|minus|plus)")
_SIGMAS = {"x": "X", "y": "Y", "z": "Z", "minus": "((X + 1j*Y)/2)", "plus": "((X - 1j*Y)/2)"}
_FORMS = 'Write a sum of Pauli words such as "0.5 ZI - 0.2 XX" or "(X + iY)/2", a list (the diagonal) or a matrix.'


@dataclass(frozen=True)
class PauliSum:
    """The weight of each word, whose first letter acts on the first qubit. Formulas may add these and scale them."""

    weights: dict[str, complex]

    @property
    def lengths(self) -> list[int]:
        return sorted({len(word) for word in self.weights})

    def matrix(self) -> Array:
        total = np.zeros((2 ** self.lengths[0],) * 2, dtype=complex)
        for word, weight in self.weights.items():
            total += weight * reduce(np.kron, (PAULI[letter] for letter in word))
        return total

    def sparse_matrix(self) -> csr_array:
        products = (
            weight * reduce(partial(sparse.kron, format="csr"), (csr_array(PAULI[letter]) for letter in word))
            for word, weight in self.weights.items()
        )
        return reduce(operator.add, products)

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any) -> "PauliSum":
        match function, inputs:
            case np.positive | np.negative, _:
                return PauliSum({word: function(weight) for word, weight in self.weights.items()})
            case np.add | np.subtract, (PauliSum(weights=left), PauliSum(weights=right)):
                return PauliSum(left | {word: function(left.get(word, 0), right[word]) for word in right})
            case np.add | np.subtract, _:
                raise ValueError("adds a number to an operator. Give the number a word, with I for each qubit.")
            case np.divide, (PauliSum(), 0):
                raise ValueError("divides by zero.")
            case (np.multiply | np.divide, (PauliSum(), float() | complex() as factor)) | (
                np.multiply,
                (float() | complex() as factor, PauliSum()),
            ):
                return PauliSum({word: function(weight, factor) for word, weight in self.weights.items()})
        raise ValueError(
            "cannot be read: words can only be added, and scaled by numbers. Write a product on two qubits as one "
            'word, such as "XZ".'
        )


def parse_pauli_sum(text: str) -> PauliSum:
    """A small i is the identity wherever that makes sense, and else the imaginary unit.

    Raises ValueError with the cause.
    """
    if len(text) > _MAX_TEXT:
        raise ValueError(f"is longer than {_MAX_TEXT} characters. Write it as a matrix.")
    try:
        return _read(text, imaginary_i=False)
    except ValueError as fault:
        try:
            return _read(text, imaginary_i=True)
        except ValueError:
            raise fault from None


def _read(text: str, *, imaginary_i: bool) -> PauliSum:
    source = " ".join(_formula_pieces(text, imaginary_i))
    try:
        formula = parse_complex(source, most_characters=len(source))
        words = {name: PauliSum({name: 1.0}) for name in formula.names if _WORD.fullmatch(name)}
    except ValueError:
        words = {}
    if not words:
        raise ValueError(f"cannot be read. {_FORMS}")
    try:
        total: PauliSum = formula.evaluate({"pi": math.pi, IMAGINARY_UNIT: 1j, **words})
    except TypeError:  # a function such as floor has got a complex number
        raise ValueError(f"cannot be read. {_FORMS}") from None
    if len(total.lengths) > 1:
        raise ValueError(
            f"mixes words of {total.lengths[0]} and {total.lengths[-1]} letters. "
            "Give each word one letter for each qubit, with I where it does nothing."
        )
    return total


def _formula_pieces(text: str, imaginary_i: bool) -> Iterator[str]:
    """The tokens as a formula has them, with the * that may be left out before a name or a bracket."""
    text = text.replace("−", "-").replace("–", "-")
    follows_factor = False
    for match in _TOKEN.finditer(text):
        token = match[0]
        piece = _name_as_formula(token, imaginary_i) if NAME.fullmatch(token) else token
        if piece is None:
            raise ValueError(f"cannot be read from {text[match.start() :].strip()[:30]!r} on. {_advice_on(token)}")
        if follows_factor and (NAME.fullmatch(token) or token == "("):
            yield "*"
        yield piece
        follows_factor = (token[-1].isalnum() or token[-1] in ".)") and token not in FUNCTIONS


def _name_as_formula(name: str, imaginary_i: bool) -> str | None:
    """None if the name means nothing in a sum of words."""
    if sigma := _SIGMA.fullmatch(name):
        return "1j * " * len(sigma[1]) + _SIGMAS[sigma[2]]
    if not _WORD.fullmatch(name):
        return name if name in (*FUNCTIONS, "pi", "π") else None
    if imaginary_i and name.startswith("i"):
        return " * ".join(filter(None, ["1j", name[1:].upper()]))
    return name.upper()


def _advice_on(name: str) -> str:
    if name in ("sigmam", "sigmap"):
        return 'QuTiP\'s sigmam() is "(X - iY)/2", and its sigmap() is "(X + iY)/2".'
    if re.fullmatch("[SI]_?[xyz]", name):
        return f'For spin ½, write "0.5 {name[-1].upper()}".'
    return (
        f"{_FORMS} For a factor that is a parameter or a formula, as in J*X, add an entry of [[terms]] with "
        'operator = "X" and coefficient = "J".'
    )


def other_reading(text: str) -> str | None:
    """What else a sum may be meant as, if it has a name that the field uses in two ways. It reads on from the key."""
    names = NAME.findall(" ".join(_TOKEN.findall(text)))
    for name in names:
        if re.fullmatch("(I[xyz])+", name):
            word = name.upper()
            spins = name[1::2].upper()
            return (
                f"has {name}, which is read as the Pauli word {word} of {len(word)} qubits, and not as an operator of "
                f'spin ½. For spin ½, write "{0.5 ** len(spins):g} {spins}". For the word, write "{word}".'
            )
        if re.fullmatch("i[IXYZ]+", name) and _has_word(text, name.upper()):
            return (
                f"has {name}, which is read as the Pauli word {name.upper()} of {len(name)} qubits, and not as i times "
                f'{name[1:]}. For that product, write "1j {name[1:]}". For the word, write "{name.upper()}".'
            )
        if (sigma := _SIGMA.fullmatch(name)) and sigma[2] in ("minus", "plus"):
            return (
                f"has {name}. sigma_minus is read as (X + iY)/2, which takes state 1 to state 0, and sigma_plus as its "
                "adjoint. QuTiP's sigmam() is (X - iY)/2, which lowers Z and goes the other way. Write the sum that "
                "you mean."
            )
    return None


def _has_word(text: str, word: str) -> bool:
    try:
        return word in parse_pauli_sum(text).weights
    except ValueError:
        return False
