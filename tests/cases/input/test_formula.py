import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from micromacro.cases.input.formula import Formula, matrix_function
from micromacro.cases.input.grammar import FUNCTIONS
from micromacro.micro import InputError


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*t^2", 19),
        ("-t^2", -9),
        ("-t**2", -9),
        ("2^t^2", 512),
        ("2^-t", 0.125),
        ("2^-t*4", 0.5),
        ("2^-t^2", 1 / 512),
        ("12/t/2", 2),
        ("12/-t*2", -8),
        ("10 - t - 2", 5),
        ("1.5e1 + .5 + 2. + 007", 24.5),
        ("SIN(Pi/2) + ln(exp(t))", 4),
        ("2×t² − 1", 17),
        ("step(t - 3) + step(t - 3.1)", 1),
        ("if(t < 3, 5, 7)", 7),
        ("1 < t <= 3", 1),
        ("1 < t < 2", 0),
        ("t > 1 or t > 4 and t > 5", 1),
        ("not t > 4 and t == 3", 1),
        ("4*(t != 3) + mod(-t, 2) + max(t, 4) + min(t, 4)", 8),
        ("if(t > 3, 1/(t - 3), 2)", 2),
        ("1/(1 + exp(1000*t))", 0),
        ("lambda*t", 1.5),
        ("if(off > 0, 1/off, t)", 3),
    ],
)
def test_value_on_both_paths(text, expected):
    formula = Formula(text, ["t"], {"lambda": 0.5, "off": 0})
    assert formula.scalar(3) == pytest.approx(expected)
    assert formula.evaluate(t=[3, 3]) == pytest.approx([expected] * 2)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_scalar_and_array_functions_agree(name):
    formula = Formula(f"{name}({', '.join(['t', '0.3', '2'][: FUNCTIONS[name].arguments])})", ["t"])
    times = [0.1, 0.7] if name in ("log", "ln", "log10", "sqrt") else [-0.6, 0.0, 0.1, 0.7]
    assert formula.evaluate(t=times) == pytest.approx([formula.scalar(t) for t in times])


def test_boundary_signature_and_steadiness():
    points = np.array([[1.0, 2.0], [0.0, 1.0], [5.0, 5.0]])
    assert Formula("x + 10*y + 100*z + 1000*t")(points, 2) == pytest.approx([2501, 2512])
    assert Formula(4)(points, 0).tolist() == [4, 4]
    assert Formula("tan(x)").steady and not Formula("x*t").steady
    assert Formula("2*a", parameters={"a": 3}).constant == 6 and Formula("y").constant is None


def test_result_is_not_the_callers_array():
    points = np.ones((3, 2))
    Formula("x")(points, 0)[:] = 7
    assert (points == 1).all()


def test_matrix_keeps_rows_and_columns():
    def matrix(entry):
        return matrix_function([[Formula(e, ["t"]) for e in row] for row in [[1, entry], [0, -1]]])

    assert matrix("2*3").tolist() == [[1, 6], [0, -1]]
    varying = matrix("2*t")
    assert [varying(1).tolist(), varying(2).tolist()] == [[[1, 2], [0, -1]], [[1, 4], [0, -1]]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "unknown function '__import__'"),
        ("x.real", "stray '.'"),
        ("[x for x in y]", "where a value should be"),
        ("sinn(x)", "Did you mean 'sin'"),
        ("X + 1", "Did you mean 'x'"),
        ("2x", "lacks an operator"),
        ("1,5*y", "decimals with a point"),
        ("(1 + x", "lacks a"),
        ("min(x)", "takes 2"),
        ("", "ends where"),
        ("9**9**9", "not finite"),
        ("t*9^9^9", "not finite"),
        ("1/0", "not finite"),
        ("(-8)^(1/3)", "not finite"),
        ("1e999", "not finite"),
        ("(" * 500 + "x" + ")" * 500, "nests more than"),
        ("-" * 3000 + "x", "nests more than"),
        ("x" + "+x" * 1500, "nests more than"),
        ("0<(" * 30 + "x" + ")<1" * 30, "too many comparisons"),
        ("1" * 5000, "longer than"),
    ],
    ids=lambda value: value[:20],
)
def test_refusal(text, message):
    with pytest.raises(InputError, match=message):
        Formula(text)


@pytest.mark.parametrize("text", ["1/(t - 2)", "sqrt(1 - t)", "sqrt(1 - t) > 0", "9^9^(t + 7)", "(-t)^0.5"])
def test_non_finite_value_names_its_place(text):
    formula = Formula(text, ["t"])
    with pytest.raises(InputError, match="at t = 2"):
        formula.scalar(2)
    with pytest.raises(InputError, match="at t = 2"):
        formula.evaluate(t=[2, 2])


ARITHMETIC = st.recursive(
    st.sampled_from(["t", "2.0", "0.5", "3.0"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "^", "**"]), inner).map("".join)
        | st.tuples(st.sampled_from(["({})", "-{}", "tanh({})"]), inner).map(lambda p: p[0].format(p[1]))
    ),
    max_leaves=7,
)


@settings(max_examples=200)
@given(ARITHMETIC)
def test_precedence_is_that_of_python(text):
    try:
        expected = eval(text.replace("^", "**"), {"t": 1.25, "tanh": math.tanh})
    except (ArithmeticError, TypeError):
        return
    if isinstance(expected, float) and math.isfinite(expected):
        assert Formula(text, ["t"]).scalar(1.25) == pytest.approx(expected, rel=1e-9)


PIECES = [*"()()+-*/^,<.'_ t90", "**", "e", "1e308", "if(", "log(", "mod(", "not", " and ", "é"]


@pytest.mark.slow
@settings(max_examples=200)
@given(st.lists(st.sampled_from(PIECES), max_size=8).map("".join) | st.text(max_size=10))
def test_any_text_gives_a_number_or_a_clear_error(text):
    try:
        formula = Formula(text, ["t"])
        value = formula.scalar(0.5)
    except InputError as error:
        assert str(error).startswith("The formula")
    else:
        assert math.isfinite(value) and value == pytest.approx(float(formula.evaluate(t=0.5)))
