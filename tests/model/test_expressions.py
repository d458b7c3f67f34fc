import math

import casadi as ca
import pytest

from casadi_reactors import InputError
from casadi_reactors.model.expressions import read_expression

SYMBOLS = {"x": ca.SX(2), "control.gain": ca.SX(3), "odd name": ca.SX(5), "µ": ca.SX(7), "lambda": ca.SX(8)}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*x^3", 17),
        ("-x**2 / 8", -0.5),
        ("control.gain * x", 6),
        ("odd name", 5),
        (" exp(ln(x)) +\n sin(pi/2)", 3),
        ("min(x, 3, 1) + max(x, 0) + abs(-x)", 5),
        ("10 if 1 < x <= 2 else 20", 10),
        ("step(x - 2) + (x > 2 or x < 0)", 1),
        ("7 % x + floor(x/3)", 1),
        ("µ·x² − lambda", 20),
        ("np.exp(0*x)", 1),
        ("1/0", math.inf),
        ("9**9**9**9", math.inf),
    ],
)
def test_arithmetic(text, value):
    assert float(read_expression(text, SYMBOLS).value) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("X + 1", "Did you mean 'x'"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("2 x", "cannot be read"),
        ("", "cannot be read"),
        ("exp(x, x)", "one argument"),
        ("open('file').read()", "not arithmetic"),
        ("x.__class__", "no variable"),
        ("[x][0]", "not arithmetic"),
        ("'text'", "not arithmetic"),
        ("(" * 500 + "x" + ")" * 500, "cannot be read"),
        ("-" * 900 + "x", "nested"),
        ("x" + ".y" * 2000, "nested"),
        ("[" + "-" * 900 + "x]", "nested"),
        ("x + " * 5000 + "x", "characters"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read_expression(text, SYMBOLS)
