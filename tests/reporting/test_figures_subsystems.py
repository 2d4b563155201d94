"""The figures of quantum subsystems, in the report and in a result's own plot."""

from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest
import qutip

import shortcut_train as st
from shortcut_train.reporting.figures.regimes import regime_of
from shortcut_train.reporting.page import write_report
from tests.reporting.report_runs import draw, drawn, figure_names, make_run

pytestmark = pytest.mark.xdist_group("report")

UNREFINED = {"refine": False, "episodes": 32}


def starter(name, **settings):
    return st.load_problem(files("shortcut_train") / "examples" / f"{name}.toml", **settings)


def drive(operator=None):
    return {"drive": st.Control(operator=operator, initial=1, final=1, bounds=(0.5, 2))}


def y_labels(figure):
    return [" ".join(panel.get_ylabel().split()) for panel in figure.axes]


def legends(figure):
    return [[text.get_text() for text in panel.get_legend().get_texts()] for panel in figure.axes if panel.get_legend()]


@pytest.fixture(scope="module")
def swap(tmp_path_factory):
    """A qubit gives its excitation to a cavity. Both have names that Matplotlib would not draw as they are."""
    problem = st.Problem(
        kind="lindblad",
        duration=1,
        steps=2,
        subsystems={"_q": {"type": "qubit"}, "c": {"type": "oscillator", "levels": 3, "label": "$n^$"}},
        hamiltonian="drive * (_q.plus * c.a + _q.minus * c.adag)",
        controls=drive(),
        initial_state={"_q": 1, "c": 0},
        target="free",
        quantities={"photons": st.Quantity(final="c.n")},
        maximize="photons",
    )
    return make_run(tmp_path_factory.mktemp("swap"), problem, episodes=0, start_count=1)


def photons(result):
    return np.sin(np.append(0, np.cumsum(result.protocol["drive"])) / 2) ** 2


def test_the_report_draws_each_subsystem_under_its_name_before_a_few_product_states(swap):
    assert figure_names(swap) == ["protocols", "moments", "states", "distribution"]
    result = swap.results[0]
    moments = draw("moments", swap).figure
    assert y_labels(moments)[::2] == ["mean of _q.z", r"mean of \$n^\$"]
    assert drawn(moments.axes[2], result.trial)[0].get_ydata() == pytest.approx(photons(result))
    states = draw("states", swap)
    panels = dict(zip(y_labels(states.figure), states.figure.axes, strict=True))
    assert len(panels) == 4 and "4 of 6" in states.caption
    assert drawn(panels["population of _q = -1, c = 1"], result.trial)[0].get_ydata() == pytest.approx(photons(result))


def test_the_plot_names_subsystems_and_product_states_as_text(swap):
    result = swap.results[0]
    figure = result.plot()
    figure.canvas.draw()
    of_means, of_states = legends(figure)
    assert of_means == ["_q.z", "$n^$"]
    assert figure.axes[1].lines[1].get_ydata() == pytest.approx(photons(result))
    assert figure.axes[2].lines[of_states.index("_q = -1, c = 1")].get_ydata() == pytest.approx(photons(result))


@pytest.mark.slow
def test_a_chain_is_drawn_by_index_and_its_conserved_number_as_flat(tmp_path):
    run = make_run(tmp_path, starter("chain", steps=2), **UNREFINED)
    assert {"moments", "by-index"} <= set(figure_names(run)) and "states" not in figure_names(run)
    figure = run.results[0].plot()
    average, by_index = figure.axes[2:]
    for panel in (average, *draw("moments", run).figure.axes):
        assert np.ptp(panel.get_ylim()) > 0.05
    assert by_index.collections[0].get_array()[:, 0].tolist() == pytest.approx([1] + [-1] * 7)


@pytest.mark.slow
def test_a_gate_shows_its_leakage_and_otherwise_no_state(tmp_path):
    leaky = make_run(tmp_path / "leaky", starter("gate", steps=2), **UNREFINED)
    states = draw("states", leaky)
    assert "population of q = 2" in y_labels(states.figure) and "even mixture" in states.caption
    problem = st.Problem(
        kind="lindblad",
        duration=1,
        steps=2,
        controls=drive("X"),
        quantities={"fidelity": st.Quantity(gate=qutip.sigmax())},
        maximize="fidelity",
    )
    whole = make_run(tmp_path / "whole", problem, episodes=0, start_count=1)
    assert whole.results[0].fidelity == pytest.approx(1)
    assert figure_names(whole) == ["protocols"] and y_labels(whole.results[0].plot()) == ["drive"]


@pytest.mark.slow
def test_a_large_system_without_subsystems_is_drawn_without_its_state(tmp_path):
    a = qutip.destroy(65)
    problem = st.Problem(
        kind="lindblad",
        beta=1,
        duration=1,
        steps=2,
        controls=drive(a.dag() * a),
        baths=[st.Bath(jump=a, gap="drive")],
        target="free",
        minimize="work",
    )
    run = make_run(tmp_path, problem, **UNREFINED)
    assert write_report([run], tmp_path) == []
    assert {"states", "moments"}.isdisjoint(figure_names(run))
    assert regime_of(replace(run.columns, cyclic=True)).figures == ()  # a loop would need the state
    result = run.results[0]
    assert result.plot().axes[1].lines[0].get_ydata()[-1] == pytest.approx(result.entropy_production)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "quantity", "least"), [("cavity", "two", 0.95), ("chain", "arrived", 0.99), ("gate", "fidelity", 0.999)]
)
def test_a_starter_does_its_task_and_its_cut_off_does_not_matter(name, quantity, least):
    result = st.train(starter(name))
    assert result.quantities[quantity] > least and "cut-off" not in (result.message or "")
