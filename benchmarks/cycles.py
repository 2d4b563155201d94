"""The refrigerator's search, beside a qubit's trial."""

import statistics

import shortcut_train as st
from benchmarks.measure import PROBLEMS, Row, duration, timed

BEST_KNOWN = 0.001092587


def refrigerator() -> list[Row]:
    found, qubits, cycles = [], [], []
    for seed in range(5):
        qubits.append(timed(lambda seed=seed: st.train("coherent", seed=seed), 2))
        cycles.append(
            timed(lambda seed=seed: found.append(st.train(PROBLEMS / "refrigerator.toml", seed=seed).objective))
        )
    if min(found) < 0.995 * BEST_KNOWN:
        raise SystemExit(f"A seed missed the best known cycle: {found}")
    ours, qubit = statistics.median(cycles), statistics.median(qubits)
    what = "The refrigerator's best known cycle, against a `coherent` trial (medians of 5 seeds)"
    return [Row(what, duration(ours), duration(qubit), f"{ours / qubit:.1f}", "≤ 60", ours <= 60 * qubit)]
