"""Bounds hold every value, and cells show every feature."""

import numpy as np
import pytest

from shortcut_train.physics.problem.formula import parse
from shortcut_train.physics.problem.functions import FUNCTIONS
from shortcut_train.physics.resolution.cells import Cells, Search
from shortcut_train.physics.resolution.intervals import Interval, bounds_of
from shortcut_train.physics.resolution.terms import terms_of
from shortcut_train.physics.resolution.variation import has_walls

OPERATORS = ["+", "-", "*", "/", "<", ">=", "==", "!=", "^"]


def random_formula(rng, depth):
    if not depth:
        return rng.choice(["x", "y", "x", "2", "3", "0.5", "(-1)"])
    first, second = random_formula(rng, depth - 1), random_formula(rng, rng.integers(depth))
    if rng.random() < 0.5:
        return f"({first} {rng.choice(OPERATORS)} {second})"
    name = rng.choice(list(FUNCTIONS))
    return f"{name}({first})" if FUNCTIONS[name][1] == "one" else f"{name}({first}, {second})"


def test_the_bounds_of_random_formulas_hold_all_their_values():
    rng = np.random.default_rng(0)
    for _ in range(400):
        formula = parse(text := random_formula(rng, rng.integers(1, 4)))
        lows = rng.uniform(-3, 3, (2, 30))
        widths = 10 ** rng.uniform(-3, 0.7, (2, 30))
        values = formula(dict(zip("xy", lows[:, None] + widths[:, None] * rng.random((2, 20, 30)), strict=True)))
        low, high = bounds_of(formula, dict(zip("xy", map(Interval, lows, lows + widths), strict=True)))
        with np.errstate(invalid="ignore"):
            slack = 1e-9 * (1 + np.abs(values))
            is_no_number = ~np.isfinite(values) | (np.isnan(low) & ("^" in text))  # IEEE's rules make 1 of 1^NaN
            assert np.all((low - slack <= values) & (values <= high + slack) | is_no_number), text


@pytest.mark.parametrize("name", [name for name, (_, arity) in FUNCTIONS.items() if arity == "one"])
def test_the_bounds_of_a_function_are_its_own_extremes(name):
    formula = parse(f"{name}(x)")
    values = formula({"x": np.linspace(0.2, 0.9, 50)})
    assert bounds_of(formula, {"x": Interval(0.2, 0.9)}) == pytest.approx((values.min(), values.max()))


def cells_of(text, length=1.0, most=2**14):
    search = Search([parse(text)], lambda cells: {"x": Interval(cells.low, cells.high), "L": length}, most)
    return search.smoothed(Cells.between(np.array([0.0, length])))


@pytest.mark.parametrize("length", [1, 3e-9, 7e12])
@pytest.mark.parametrize(
    "peak", ["exp(-{s}^2)", "1 / (1 + {s}^2)", "1 / cosh({s})", "(abs({s}) < 1)", "erfc({s}) * erfc(-{s})"]
)
def test_some_sample_lies_on_a_peak_of_a_millionth_in_any_units(peak, length):
    text = peak.format(s="((x / L - 0.3217) / 1e-6)")
    cells, crowded = cells_of(text, length)
    assert parse(text)({"x": cells.samples()[1], "L": length}).max() > 0.3
    assert not len(crowded) and np.array_equal(cells.low[1:], cells.high[:-1])


def test_a_switch_gets_one_cut_and_a_smooth_formula_none():
    assert cells_of("(x > 0.3) + floor(2 * x)").cells.low == pytest.approx([0, 0.3, 0.5], abs=1e-12)
    assert len(cells_of("x^8 / 3 + sin(3 * x) + exp(-x)").cells) == 1


@pytest.mark.parametrize("text", ["sin(1e6 * x)", "floor(1e6 * x)"])
def test_too_many_features_are_reported(text):
    assert len(cells_of(text, most=1000).crowded)


def test_the_terms_of_a_formula_add_up_to_it():
    formula = parse("x - (y - 2 * (x + y)) + -sin(x - y) - -3")
    terms = terms_of(formula)
    at = {"x": 0.3, "y": 1.1}
    assert len(terms) == 5 and sum(term(at) for term in terms) == pytest.approx(formula(at))


def test_only_poles_and_steep_growth_are_walls():
    walled = ["x^-12", "log(x)", "exp(x)", "x^20", "1 / (x - y)", "sqrt(x)"]
    soft = ["x^4 / k", "cos(x)", "1 / (1 + x^2)", "exp(-x^2)", "tanh(x)", "abs(x)", "x + log(k)"]
    assert [has_walls(parse(text), {}, ["x"]) for text in walled] == [True] * len(walled)
    assert not any(has_walls(parse(text), {"k": 2}, ["x"]) for text in soft)
