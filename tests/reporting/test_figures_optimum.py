"""The figures against the varied parameters show the run's numbers."""

import math
from statistics import median

import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.results.run import load_run
from tests.reporting.report_runs import copy_of, draw, drawn, fail, legend_texts, make_run, points

pytestmark = pytest.mark.xdist_group("report")


@pytest.fixture(scope="module")
def panels(sweep_run):
    return draw("optimum", sweep_run).figure.axes


def seeds_at(run, lambda_f, column):
    return [max(row[column], 1e-16) for row in run.table.to_pylist() if row["lambda_f"] == lambda_f]


def span(patch):
    return patch.get_x(), patch.get_x() + patch.get_width()


@pytest.mark.parametrize(
    ("panel", "column"), [(0, "objective"), (0, "rl_objective"), (1, "distance"), (1, "rl_distance")]
)
def test_markers_are_the_medians_over_seeds_and_pointed_where_the_target_is_missed(sweep_run, panels, panel, column):
    for marker, targets in (("o", [0.5, 1.0]), ("^", [1.8])):
        assert points(panels[panel], column, marker) == [(x, median(seeds_at(sweep_run, x, column))) for x in targets]


def test_bars_span_the_seeds(sweep_run, panels):
    bars = [segment.tolist() for bar in drawn(panels[0], "rl_objective range") for segment in bar.get_segments()]
    costs = {x: seeds_at(sweep_run, x, "rl_objective") for x in (0.5, 1.0, 1.8)}
    assert bars == [[[x, min(seeds)], [x, max(seeds)]] for x, seeds in costs.items()]


def test_the_policys_own_markers_are_open_and_the_refined_are_filled(panels):
    assert {line.get_markerfacecolor() for line in drawn(panels[0], "rl_objective")} == {"none"}
    assert "none" not in {line.get_markerfacecolor() for line in drawn(panels[0], "objective")}


def test_an_unrefined_run_is_drawn_once_as_the_policys_own(tmp_path):
    run = make_run(tmp_path, st.load_problem("classical", steps=3), refine=False)
    drawing = draw("optimum", run)
    assert points(drawing.figure.axes[0], "objective") == [(1.0, run.results[0].objective)]
    assert not drawn(drawing.figure.axes[0], "rl_objective")
    assert "policy alone" in legend_texts(drawing) and "refined" not in legend_texts(drawing)


def test_the_exact_curve_is_the_theory_between_the_trials_too(panels):
    curve = [(x, y) for x, y in points(panels[0], "exact") if 0.5 < x < 1.0]
    assert len(curve) > 5
    for x, y in curve[::4]:
        assert y == st.theory(st.load_problem("classical", lambda_f=x)).exact


def test_the_shading_starts_at_the_true_limit_and_not_at_a_trial(panels):
    for panel in panels:
        (shade,) = drawn(panel, "unreachable")
        assert span(shade) == pytest.approx((1.489689, panel.get_xlim()[1]), abs=2e-4)


def test_a_bound_is_not_called_exact(qubit_run):
    top = draw("optimum", qubit_run).figure.axes[0]
    assert (1.0, qubit_run.results[0].lower_bound) in points(top, "lower bound")
    assert not drawn(top, "exact")


def test_failed_trials_are_marked_and_their_numbers_left_out(sweep_run, tmp_path):
    run = copy_of(sweep_run, tmp_path / "run")
    for index in (0, 1, 2):
        fail(run, index, "no good", keep_numbers=index > 0)
    top = draw("optimum", load_run(run.path)).figure.axes[0]
    assert [x for x, _ in points(top, "failed")] == [1.0]
    assert [x for x, _ in points(top, "objective")] == [0.5, 1.8]


def test_a_grid_has_the_longer_parameter_as_its_axis_and_a_series_for_each_value_of_the_other(grid_run):
    drawing = draw("optimum", grid_run)
    top, legend = drawing.figure.axes[0], drawing.figure.legends[0]
    colours = {
        float(t.get_text()): h.get_color() for t, h in zip(legend.get_texts(), legend.legend_handles, strict=True)
    }
    shown = {(line.get_color(), *point) for line in drawn(top, "objective") for point in line.get_xydata().tolist()}
    assert shown == {(colours[r.duration], r.lambda_f, r.objective) for r in grid_run.results}
    (strip,) = drawn(top, "unreachable")
    assert span(strip)[0] == pytest.approx(st.theory(st.load_problem(duration=0.5)).lambda_f_limit, abs=2e-4)
    assert strip.get_height() < 0.1  # the longer duration reaches those targets, so no whole panel is shaded


def test_the_map_colours_only_the_points_that_are_reached(grid_run):
    panel = draw("map", grid_run).figure.axes[0]
    costs = [result.objective if result.status == "reached" else math.nan for result in grid_run.results]
    np.testing.assert_array_equal(drawn(panel, "objective")[0].get_array().filled(math.nan).ravel(), costs)
    assert (~drawn(panel, "unreachable")[0].get_array().mask).tolist() == [[False, False, True], [False] * 3]
    assert [label.get_text() for label in panel.get_yticklabels()] == ["0.5", "2"]


def test_a_simulators_cost_has_its_standard_error_and_no_distance(simulator_run):
    (panel,) = draw("optimum", simulator_run).figure.axes
    (bars,) = drawn(panel, "objective range")
    for bar, result in zip(bars.get_segments(), simulator_run.results, strict=True):
        assert bar.tolist() == [[result.duration, result.objective + s * result.objective_error] for s in (-1, 1)]


def test_runs_of_different_problems_share_one_axis(sweep_run, qubit_run):
    drawing = draw("optimum", sweep_run, qubit_run)
    shown = points(drawing.figure.axes[0], "objective")
    assert len(shown) == 4 and (1.0, qubit_run.results[0].objective) in shown
    assert legend_texts(drawing)[:2] == ["classical", "coherent"]
