"""The paper's three experiments, with its own recipe at 10⁶ episodes and with the default one.

Run it again with the same --out to go on after an interruption.
"""

import argparse
import math
from pathlib import Path

import shortcut_train as st

EXPERIMENTS = ("classical", "quantum", "coherent")
FAST_EPISODES = 51_200  # the default; stating it keeps the policy from ending early and leaving the rest to refinement


def finished_run(folder: Path, experiment: str, targets: str, **options) -> st.Run:
    if (folder / "run.json").exists():
        st.resume(folder)
    else:
        st.sweep(experiment, vary={"lambda_f": targets}, out=folder, **options)
    return st.load_run(folder)


def lambda_reached(result: st.Result) -> float:
    """The λ whose Gibbs state, at the final ε, is as pure as the state that the protocol ends in."""
    end = result.trajectory.to_pylist()[-1]
    length = math.hypot(end["p_1"] - end["p_0"], end.get("sigma_x", 0), end.get("sigma_y", 0))
    epsilon = result.problem.parameters.get("epsilon_f", 0)
    return math.sqrt(max(0, (2 * math.atanh(length)) ** 2 - epsilon**2))


def paper_cells(paper: st.Result) -> list[str]:
    return [f"{paper.entropy_production:.4f}", f"{paper.distance:.1e}", f"{lambda_reached(paper):.3f}"]


def fast_cells(fast: st.Result) -> list[str]:
    known = f"{fast.exact:.5f}" if fast.exact else f"≥ {fast.lower_bound:.5f}" if fast.lower_bound else "unreachable"
    refined = f"{fast.entropy_production:.5f}" if fast.status == "reached" else "–"
    return [f"{fast.rl_objective:.5f}", f"{fast.rl_distance:.1e}", refined, known]


def table_row(experiment: str, paper: st.Result, fast: st.Result) -> str:
    return f"| {' | '.join([experiment, f'{paper.lambda_f:g}', *paper_cells(paper), *fast_cells(fast)])} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/paper"))
    parser.add_argument("--lambda-f", default="1.0,1.4,1.8")
    arguments = parser.parse_args()
    lines = [
        "| experiment | λ_f | `paper` Σ | Δd | ends at λ | `fast` Σ | Δd | refined Σ | exact |",
        "|" + " --- |" * 9,
    ]
    for experiment in EXPERIMENTS:
        folders = [arguments.out / f"{experiment}-{recipe}" for recipe in ("paper", "fast")]
        paper = finished_run(folders[0], experiment, arguments.lambda_f, recipe="paper", refine=False)
        fast = finished_run(folders[1], experiment, arguments.lambda_f, episodes=FAST_EPISODES)
        st.report(*folders, out=arguments.out / f"{experiment}-both")
        lines += [table_row(experiment, *pair) for pair in zip(paper.results, fast.results, strict=True)]
    (arguments.out / "table.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
