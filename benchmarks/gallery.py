"""Run each command of docs/gallery.md, and print its result beside the known one.

Run it again with the same --out to go on after an interruption.
"""

import argparse
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import shortcut_train as st
from benchmarks.range_picture import SHOWN, draw_range
from benchmarks.tasks import TASKS, Score
from shortcut_train.distributed.cpus import available_cpus

ROOT = Path(__file__).parent.parent
_COMMAND = [sys.executable, "-m", "shortcut_train"]


@dataclass(frozen=True)
class Entry:
    name: str
    arguments: list[str]
    known: str
    ours: str


def entries() -> list[Entry]:
    """The page's rows: a name, what it is, the arguments of `train`, the known figure, and ours."""
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (\w+) \| .+ \| `(.+)` \| (.+) \| (.+) \|$", page, re.MULTILINE)
    return [Entry(name, shlex.split(arguments), known, ours) for name, arguments, known, ours in rows]


def solve(entry: Entry, out: Path) -> st.Result:
    """As the page tells its reader to: the problem's file comes from `example`, unless it is a built-in."""
    out.mkdir(parents=True, exist_ok=True)
    folder, problem = out.resolve() / entry.name, entry.arguments[0]
    if Path(problem).suffix:
        (out / problem).write_bytes(subprocess.check_output([*_COMMAND, "example", problem]))
    arguments = ["resume", folder] if (folder / "run.json").exists() else ["train", *entry.arguments, "--out", folder]
    done = subprocess.run([*_COMMAND, *arguments], cwd=out, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{entry.name}: {done.stderr}")
    return st.load_run(folder).results[0]


def score(entry: Entry, result: st.Result) -> str:
    """The tasks of the benchmarks are scored as their published protocols were."""
    task = next((task for task in TASKS.values() if task.file.name == entry.arguments[0]), None)
    if task:
        return str(task.score(result.protocol))
    return str(Score(result.objective, result.objective_error)) if result.objective_error else f"{result.objective:.8g}"


def main() -> None:
    listed = {entry.name: entry for entry in entries()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=listed, default=list(listed))
    parser.add_argument("--out", type=Path, default=Path("runs/gallery"))
    arguments = parser.parse_args()
    chosen, results = [listed[name] for name in arguments.only], {}
    print("| name | status | known | ours |\n| --- | --- | --- | --- |", flush=True)
    with ThreadPoolExecutor(available_cpus()) as pool:
        for entry, result in zip(chosen, pool.map(lambda entry: solve(entry, arguments.out), chosen), strict=True):
            results[entry.name] = result
            print(f"| {entry.name} | {result.status} | {entry.known} | {score(entry, result)} |", flush=True)
    if results.keys() >= set(SHOWN):
        draw_range(*(results[name] for name in SHOWN)).savefig(arguments.out / "range.png", dpi=160)
    print(f"\nEach has its report in {arguments.out}.")


if __name__ == "__main__":
    main()
