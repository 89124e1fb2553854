"""A formula's table has every feature of it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from micromacro.cases.input.formula import Formula
from micromacro.cases.input.timeline import timeline

PULSES = [
    "(a < t < a + w)/w",
    "(step(t - a) - step(t - a - w))/w",
    "if(abs(t - a) < w/2, 1/w, 0)",
    "exp(-((t - a)/w)^2)/(w*sqrt(pi))",
    "1/(2*w*cosh((t - a)/w)^2)",
    "(tanh(50*(t - a)/w) - tanh(50*(t - a - w)/w))/(2*w)",
    "max(0, 1 - abs(t - a)/w)/w",
    "(mod(t - a, 20) < w)/w",
    "(cos(0.3*(t - a)) > cos(0.15*w))/w",
]


@pytest.mark.slow
@given(st.sampled_from(PULSES), st.floats(1, 9), st.floats(-5, -1.5), st.booleans())
def test_a_pulse_keeps_its_area_however_narrow(pulse, start, exponent, wavy):
    text = pulse + " + sin(pi*t)*cos(pi*t)" * wavy
    times, values = timeline(Formula(text, parameters={"a": start, "w": 10**exponent}), 10, {})
    assert np.trapezoid(values[:, 0], times) == pytest.approx(1, abs=0.01)
    assert len(times) < 20_000


def test_a_pulse_on_a_small_part_of_a_boundary_is_found():
    points = {"x": np.linspace(0, 1, 1001), "y": np.zeros(1001)}
    times, values = timeline(Formula("(0.3 < x < 0.302)*(5.03 < t < 5.04)"), 10, points)
    assert np.trapezoid(values.max(1), times) == pytest.approx(0.01)
