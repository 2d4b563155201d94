"""The user's own labels and units, on the axes."""

import pytest
from matplotlib.cbook import is_math_text

import shortcut_train as st
from tests.langevin.problems import control, langevin
from tests.reporting.report_runs import draw, drawn, make_run

pytestmark = pytest.mark.xdist_group("report")


def labels(name, run):
    panels = draw(name, run).figure.axes
    return [" ".join(text.split()) for text in (*(one.get_ylabel() for one in panels), panels[-1].get_xlabel())]


def test_labels_and_units_name_the_axes_and_stay_text(tmp_path):
    keys = {"time_label": "delay", "time_unit": "ms", "objective_unit": "aJ", "target": "steady"}
    keys |= {"controls": {"k": control(1, 3, label="$k^$", unit="pN/µm")}, "steps": 4, "duration": 4}
    problem = langevin(coordinates={"x": {"mass": 1, "label": "height", "unit": "µm"}}, **keys)
    run = make_run(tmp_path, problem, {"k_f": [2, 3]}, episodes=0)
    assert labels("protocols", run) == [r"\$k^\$ (pN/µm)", "delay (ms)"]
    assert not is_math_text(labels("protocols", run)[0])
    assert labels("optimum", run)[::2] == ["work $W$ (aJ)", r"final \$k^\$ (pN/µm)"]
    assert labels("moments", run)[1:3] == ["spread of height (µm)", "mean of velocity of height (µm/ms)"]
    spreads = draw("moments", run).figure.axes[1]
    assert [one.get_ydata()[0] for one in drawn(spreads, "target")] == pytest.approx([2**-0.5, 3**-0.5])


def test_an_objective_that_is_one_quantity_has_its_names():
    problem = langevin(minimize="size", quantities={"size": {"final": "x^2", "unit": "µm²"}})
    assert problem.naming("objective") == ("size", "µm²")


@pytest.mark.parametrize("label", ["", "two\nlines", "x" * 81, 3])
def test_a_label_must_be_short_text(label):
    with pytest.raises(st.InputError, match=r"controls\.k\.label"):
        langevin(controls={"k": control(1, 3, label=label)})
