import math
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as draw

from shortcut_train.physics.problem.formula import parse
from shortcut_train.physics.problem.functions import FUNCTIONS

VALUES = {"x": np.float64(2), "lambda": np.float64(-3), "λ_2": np.float64(0.5)}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * x - 6 / lambda", 7),
        ("8 / x / x - 1 - 1", 0),
        ("-x**2", -4),
        ("3 * x^2 / 2", 6),
        ("2^3^x", 512),
        ("x ** -1 + --1", 1.5),
        ("− x² × λ_2", -2),
        ("10²² / 10²¹ + x⁻¹ + (x + 1)⁴ + x⁺²", 95.5),
        ("-x¹⁰ + 1.5×10⁻¹ * 20", -1021),
        ("ln(exp(x)) + log10(1000) + log2(8) + floor(-1.5) + mod(lambda, x)", 7),
        ("4 * atan(1) + 2 * asin(1) - 2 * acos(-1) + erf(x) + erfc(x) + coth(x) * tanh(x)", 2),
        ("heaviside(x) + 10 * heaviside(lambda) + heaviside(0)", 1.5),
        ("1.5e1 + .5 + 2.", 17.5),
        ("(x > 0) + (x <= 1) + (x == 2) + (x != 2)", 2),
        ("-(x > 0) - (lambda < 0)", -2),
        ("1 < x < 1.5", 0),
        ("3 > x > 1", 1),
        ("min(x, lambda, 7) + max(x, 1)", -1),
        ("abs(lambda) * sign(lambda) + log(exp(x)) + sqrt(4)", 1),
        ("1 / (1 + 1 / 0)", 0),
        ("9**9**9", math.inf),
        ("1e999", math.inf),
        ("\n x\t+ 1 ", 3),
        ("+".join(["x"] * 900), 1800),
    ],
)
def test_formulas_mean_what_they_do_on_paper(text, value):
    assert parse(text, frozenset(VALUES))(VALUES) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize("text", ["0 / 0", "sqrt(lambda)", "lambda ** λ_2", "log(lambda) > 0", "max(0 / 0, 1)"])
def test_what_is_not_a_number_stays_so(text):
    assert np.isnan(parse(text)(VALUES))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "ends too soon"),
        ("x +", "ends too soon"),
        ("(x", "Close each bracket"),
        ("x)", r"from '\)' on"),
        ("2 x", r"Write \* between factors"),
        ("x.real", r"from '\.real' on"),
        ("x[0]", r"from '\[0\]' on"),
        ("x = 1", "from '= 1' on"),
        ("1, 2", "from ', 2' on"),
        ("'text'", "A number, a name or"),
        ("__import__('os').system('true')", "calls __import__, which is not a function"),
        ("2 * np.cos(x)", "write cos in place of np.cos"),
        ("math.pi", "write pi in place of math.pi"),
        ("ex(x)", "The functions are exp, log,"),
        ("atanh(x)", r"not a function\. If it is a factor"),
        ("arctan(x)", r"Write atan\."),
        ("Cos(x)", r"Write cos\."),
        ("mod(x, 1, 2)", "takes two"),
        ("exp(x, 1)", "takes one"),
        ("min(x)", "two or more"),
        ("(" * 500 + "x" + ")" * 500, "nested more than 40"),
        ("-" * 1000 + "x", "nested more than 40"),
        ("x^" * 900 + "x", "nested more than 40"),
        ("1+" * 2000 + "1", "longer than 2000"),
    ],
)
def test_anything_else_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse(text)


PIECES = [*FUNCTIONS, *VALUES, *"+-*/^(),.<>=![]{}:;'\"\\ \0_e019²", "**", "9**9", "((((", "eval", "__class__", "if"]


@settings(max_examples=1500)
@given(draw.lists(draw.sampled_from(PIECES), max_size=14).map("".join) | draw.text(max_size=20))
def test_any_text_gives_a_value_or_a_cause_and_runs_nothing_but_numpy(text):
    called = set()
    sys.setprofile(lambda frame, event, what: called.add(what.__name__) if event == "c_call" else None)
    try:
        formula = parse(text)
        value = formula({name: np.array([0.0, -1.5]) for name in formula.names})
    except ValueError as error:
        assert str(error).startswith(("cannot be read", "ends too soon", "calls ", "gives ", "is nested"))
    else:
        assert value.dtype == float and value.shape in ((), (2,))
    finally:
        sys.setprofile(None)
    assert not called & {"eval", "exec", "compile", "__import__", "open"}


def joined(parts):
    return draw.tuples(
        parts, draw.sampled_from(["+", "-", "*", "/", "**"]), parts, draw.sampled_from(["{}", "({})", "-{}"])
    ).map(lambda drawn: drawn[3].format("".join(drawn[:3])))


@settings(max_examples=300)
@given(draw.recursive(draw.sampled_from(["a", "b", "c"]), joined, max_leaves=8))
def test_arithmetic_binds_as_in_python(text):
    values = dict(zip("abc", np.array([1.3, 0.7, 2.0]), strict=True))
    with np.errstate(all="ignore"):
        assert parse(text)(values) == pytest.approx(eval(text, {}, values), nan_ok=True)
