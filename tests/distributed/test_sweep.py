"""One real sweep with two rollout actors, looked at while it runs and after."""

import ipaddress
import json
import os
import re
import signal
import socket
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import shortcut_train as st
from shortcut_train.distributed.cpus import available_cpus
from tests import commands
from tests.distributed.running import Running

pytestmark = [pytest.mark.xdist_group("sweep"), pytest.mark.skipif(available_cpus() < 2, reason="needs 2 CPUs")]
PROBLEM = Path(__file__).with_name("watched_problem.py")
BUDGET = {"episodes": 2560, "batch": 128}


def get(url, token=None):
    request = urllib.request.Request(url, headers={"Authorization": f"Bearer {token}"} if token else {})
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as reply:
            return json.load(reply)
    except urllib.error.HTTPError as error:
        return error.code


def curve(board, trial, tag):
    points = get(f"{board}data/plugin/scalars/scalars?{urllib.parse.urlencode({'run': trial, 'tag': tag})}")
    return [point[1:] for point in points] if isinstance(points, list) else []


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    notes, home, out = (tmp_path_factory.mktemp(name) for name in ("notes", "home", "a run"))
    (notes / "gate").touch()
    environment = os.environ | {"WATCHED_NOTES": str(notes), "HOME": str(home), "MPLCONFIGDIR": str(notes / "mpl")}
    seen = SimpleNamespace(out=out, notes=notes, home=home)
    options = [word for name, value in BUDGET.items() for word in (f"--{name}", value)]
    arguments = ["sweep", PROBLEM, "--vary", "u_f=1,2", "--actors", 2, *options, "--local", "--json", "--out", out]
    with socket.create_server(("127.0.0.1", 0)) as busy, Running(*arguments, env=environment) as command:
        command.until(lambda: list(out.glob("tune/*/events.*")))
        with Running("monitor", out, "--port", busy.getsockname()[1], "--json") as monitor:
            seen.monitor = json.loads(monitor.until(lambda: monitor.stdout.endswith("}\n") and monitor.stdout))
            board, first = seen.monitor["tensorboard"], st.load_run(out).trials[0].name
            seen.live_curve = monitor.until(lambda: curve(board, first, "reward"))

            announced = command.until(lambda: re.search(r"dashboard: (\S+) .* token in (\S+)\)", command.stderr))
            url, token_file = announced.groups()
            seen.dashboard, token = url, Path(token_file).read_text()

            def rollout_actors():
                listed = get(f"{url}/api/v0/actors", token)["data"]["result"]["result"]
                return {actor["pid"] for actor in listed if actor["class_name"] == "RolloutActor"} - {0, None}

            command.until(lambda: len(rollout_actors()) >= 2)
            seen.listed, seen.without_token = rollout_actors(), get(f"{url}/api/v0/actors")
            seen.learners = {process.pid for process in command.named("ray::") if "Rollout" not in process.name()}
            seen.sockets = sockets([*command.family(), monitor.process])
            seen.second_writer = commands.run("resume", out, status=2)

            (notes / "gate").unlink()
            seen.status, seen.left, seen.token_left = command.wait(), command.family(), Path(token_file).exists()
            seen.stdout, seen.stderr = command.stdout, command.stderr
            seen.run = st.load_run(out)
            last = seen.run.trials[-1].name
            monitor.until(lambda: len(curve(board, last, "distance")) == 20)
            seen.curve, seen.tags = curve(board, last, "distance"), get(f"{board}data/plugin/scalars/tags")
            monitor.process.send_signal(signal.SIGINT)
            seen.monitor_end = monitor.wait(), monitor.stderr
    return seen


def sockets(processes):
    pids = {process.pid for process in processes}
    return [connection for connection in psutil.net_connections("inet") if connection.pid in pids]


def test_other_processes_made_the_episodes(sweep):
    workers = {int(note.stem) for note in sweep.notes.glob("*.home")}
    assert len(workers) >= 2 and sweep.learners and not workers & sweep.learners


def test_the_dashboard_lists_those_actors_to_whoever_has_the_token(sweep):
    assert sweep.listed <= {int(note.stem) for note in sweep.notes.glob("*.home")}
    assert sweep.without_token == 401
    assert sweep.monitor["dashboard"] == sweep.dashboard


def test_the_numbers_are_those_of_a_trial_with_no_actors(sweep, monkeypatch, tmp_path):
    monkeypatch.setenv("WATCHED_NOTES", str(tmp_path))
    assert sweep.status == 0
    rows = json.loads(sweep.stdout)
    assert [row["u_f"] for row in rows] == [1, 2]
    alone = st.train(st.load_problem(PROBLEM, u_f=2), **BUDGET)
    assert commands.numbers(rows[1]) == commands.numbers(alone.row()) | {"u_f": 2}
    assert sweep.run.results[1].protocol == alone.protocol


def test_every_socket_is_on_loopback(sweep):
    hosts = {end.ip for connection in sweep.sockets for end in (connection.laddr, connection.raddr) if end}
    assert sum(connection.status == "LISTEN" for connection in sweep.sockets) > 5
    assert all(ipaddress.ip_address(host.removeprefix("::ffff:")).is_loopback for host in hosts), hosts


def test_users_code_sees_the_real_home_and_ray_writes_nothing_there(sweep):
    assert {note.read_text() for note in sweep.notes.glob("*.home")} == {str(sweep.home)}
    assert not list(sweep.home.iterdir())


def test_the_actors_are_told_how_many_threads_grpc_may_have(sweep):
    assert {note.read_text() for note in sweep.notes.glob("*.grpc")} == {"1"}


def test_nothing_is_left_and_the_terminal_has_only_our_own_lines(sweep):
    assert not sweep.left and not sweep.token_left
    own = r"Running 2 trials .* on this machine|Writing to |Ray dashboard: |\d of 2 trials done"
    assert all(re.match(own, line) for line in sweep.stderr.splitlines()), sweep.stderr


def test_a_second_command_cannot_write_the_run(sweep):
    assert "Another command is writing" in sweep.second_writer.stderr


def test_tensorboard_serves_the_curves_during_and_after_the_run(sweep):
    first, last = (result.learning_curve for result in sweep.run.results)
    assert 0 < len(sweep.live_curve) < 20
    assert [value for _, value in sweep.live_curve] == pytest.approx(
        first["reward"].to_pylist()[: len(sweep.live_curve)]
    )
    assert [step for step, _ in sweep.curve] == last["episodes"].to_pylist()
    assert [value for _, value in sweep.curve] == pytest.approx(last["distance"].to_pylist())
    assert list(sweep.tags) == ["0_u_f=1_seed=0", "1_u_f=2_seed=0"]
    assert {"reward", "objective", "distance", "noise", "multiplier", "episodes_per_second"} <= set(
        sweep.tags["0_u_f=1_seed=0"]
    )
    status, progress = sweep.monitor_end
    assert status == 0 and progress and all(" of 2 trials done, " in line for line in progress.splitlines())


def test_a_python_problem_is_copied_into_the_run(sweep):
    assert (sweep.out / "problem.py").read_bytes() == PROBLEM.read_bytes()
    assert (sweep.out / "report.html").exists()
