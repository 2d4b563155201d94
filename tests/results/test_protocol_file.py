import csv

import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.results.protocol_file import protocol_csv, read_protocol
from tests import systems
from tests.references import PROBLEMS

PROBLEM = st.load_problem("coherent")
PROTOCOL = st.Protocol(("epsilon", "lambda"), [0, 0.25, 0.4, 1], [[0.5, 1.25], [-0.125, 2], [1.5, 3e-3]])
CLEAN = "t_start,t_end,epsilon,lambda\n0,0.25,0.5,1.25\n0.25,0.4,-0.125,2\n0.4,1,1.5,3e-3\n"


def read(tmp_path, content, problem=PROBLEM):
    (tmp_path / "p.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_protocol(tmp_path / "p.csv", problem)


FORMS = {
    "written": protocol_csv(PROTOCOL),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": "\n".join(f'"{line}"' for line in CLEAN.replace(",", '","').replace(".", ",").split()),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , ").replace("\n", ",\n"),
    "order and case": "Lambda,T_END,Epsilon,t start\n1.25,0.25,0.5,0\n2,0.4,−0.125,0.25\n3E-3,1,1.5,0.4",
    "title": "My protocol, for t from 0 to 1\n# made with t_start first\n\n" + CLEAN.replace("\n", "\n\n,,,\n# ok\n"),
    "header in comments": "# t_start,t_end,epsilon,lambda\n" + CLEAN + "# t_start,t_end,epsilon,lambda\n",
    "numpy": "# " + CLEAN.replace(",", " "),
    "pandas": "".join(f"{index or ''},{line}\n" for index, line in enumerate(CLEAN.split())),
    "one time column": "t,epsilon,lambda\n0,0.5,1.25\n0.25,-0.125,2\n0.4,1.5,3e-3\n",
    "closing row": "t,epsilon,lambda\n0,0.5,1.25\n0.25,-0.125,2\n0.4,1.5,3e-3\n1,0.5,1\n",
}


@pytest.mark.filterwarnings("ignore:.*last row is held")
@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them_read_as_the_clean_one(tmp_path, form):
    assert read(tmp_path, FORMS[form]) == PROTOCOL


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.25,0.4", "0.3,0.4"), "line 3: .* gap"),
        (CLEAN.replace("0.25,0.4", "0.2,0.4"), "line 3: .* overlaps"),
        (CLEAN.replace("-0.125", ""), "line 3: the cell for epsilon is empty"),
        (CLEAN.replace(",3e-3", ""), "line 4: the cell for lambda is empty"),
        (CLEAN.replace("1.25", "NaN"), "line 2: lambda is 'NaN', which is not a finite"),
        (CLEAN.replace("1.25", "1,25"), "line 2: it has more cells than the header"),
        (CLEAN.replace("epsilon", "eps"), "line 1: the column 'epsilon' is missing"),
        (CLEAN.replace("0.4,1,", "0.4,2,"), "line 4: the protocol ends at t = 2, but the problem's duration is 1"),
        (CLEAN.replace("\n0,", "\n0.1,"), "line 2: the protocol starts at t = 0.1"),
        ("a,b,c,d\n" + CLEAN.partition("\n")[2], "line 1: no header"),
        (CLEAN.partition("\n")[0], "line 1: 0 rows"),
        ("t,epsilon,lambda\n0,1,1\n0.5,1,1\n0.5,1,1", "line 3: .* Times must rise"),
        ("t,epsilon,lambda\n0,1,1\n0.5,1,1\n2,1,1", "line [34]: the protocol ends at t = 2"),
        ("t,epsilon,lambda\n0,1,1\n#REF!,5,1\n0.7,1,1", "line 3: .* spreadsheet's error"),
        (CLEAN + "\n" + CLEAN, "line 6: t_start is 't_start'"),
    ],
    ids=range(15),
)
def test_faults_are_refused_by_line_and_cause(tmp_path, content, message):
    with pytest.raises(st.InputError, match=f"p.csv, {message}"):
        read(tmp_path, content)


def test_a_control_that_the_problem_lacks_is_not_ignored(tmp_path):
    with pytest.raises(st.InputError, match="'epsilon' is no control of classical"):
        read(tmp_path, CLEAN, st.load_problem("classical"))


@pytest.mark.parametrize("name", ["=SUM(A1)", '+a, "b"', "@x;y", "-λ #1", "'quoted", "time"])
def test_names_stay_text_and_values_keep_every_digit(tmp_path, name):
    problem = systems.problem(controls={name: systems.control("Z")}, baths=[{"coupling": "X"}])
    protocol = systems.random_protocol(problem, 0)
    assert read(tmp_path, protocol_csv(protocol), problem) == protocol
    assert next(csv.reader(protocol_csv(protocol).decode().splitlines()))[2][0] not in "=+-@"


def test_splitting_an_interval_changes_nothing():
    split = st.Protocol(("lambda", "epsilon"), [0, 0.25, 0.4, 0.41, 1], PROTOCOL.values[[0, 1, 2, 2], ::-1])
    first, second = (st.evaluate(PROBLEM, protocol) for protocol in (PROTOCOL, split))
    assert (second.work, second.distance) == pytest.approx((first.work, first.distance), abs=1e-14)


def test_broken_limits_are_reported():
    violations = st.evaluate(PROBLEMS / "slow_source.toml", st.Protocol(("lambda",), [0, 0.5, 1], [4, 1])).violations
    assert violations == (
        "lambda is 4 from t = 0, outside its bounds [0, 3]",
        "lambda changes by 8 per unit time at t = 0, above its max_slew of 6",
    )


@pytest.mark.parametrize(
    ("times", "values"), [([0, 1], [1, 2]), ([0, 0.5, 0.5], [1, 2]), ([0, 1], [np.nan]), ([0, 2], [1])]
)
def test_arrays_that_are_no_protocol_of_the_problem_are_refused(times, values):
    with pytest.raises(st.InputError):
        st.evaluate("classical", st.Protocol(("lambda",), times, values))


ASSUMED = {
    "units": ("t (ns),lambda (GHz)\n0,1.4\n0.5,2.0", r"units \(ns, GHz\).*Nothing is converted"),
    "units in brackets": ("# Time [ns]  lambda [GHz]\n0 1.4\n0.5 2.0", "units"),
    "units under a stroke": ("t/ns;lambda/GHz\n0;1,4\n0,5;2", "units"),
    "row of units": ("t,lambda\nns,1/ns\n0,1.4\n0.5,2.0", r"units \(ns, 1/ns\)"),
    "savetxt": ("# t, lambda\n0.0 1.4\n0.5 2.0", "parted otherwise"),
    "no header": ("0.0\t1.4\n0.5\t2.0", "no header.* t, lambda"),
    "no header but prose": ("# the best pulse for t below 1\n0, 1.4\n0.5, 2.0", "no header.* t, lambda"),
    "no header, intervals": ("0,0.5,1.4\n0.5,1,2", "t_start, t_end, lambda"),
    "midpoints": ("t,lambda\n0.25,1.4\n0.75,2.0", "middles of 2 equal steps"),
    "no times": ("lambda\n1.4\n2.0", "2 rows are taken as equal steps"),
    "no times, an index": (",lambda\n0,1.4\n1,2.0", "equal steps"),
    "values alone": ("1.4\n2.0\n", "no header.*equal steps"),
}


@pytest.mark.parametrize("form", ASSUMED)
def test_laboratory_files_are_read_and_what_was_assumed_is_said(tmp_path, form):
    content, said = ASSUMED[form]
    with pytest.warns(UserWarning, match=said):
        protocol = read(tmp_path, content, st.load_problem("classical"))
    assert protocol == st.Protocol(["lambda"], [0, 0.5, 1], [1.4, 2.0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,epsilon,lambda\n0,0,1\n2.5e-10,0,1\n5e-10,0,1\n7.5e-10,0,1", "duration of 1e-09, but the problem's is 1"),
        ("Zeit,epsilon,lambda\n0,0,1\n0.9,0,1", "Call 'Zeit' t"),
        ("0,1.4\n0.5,2", "could be the times or epsilon"),
        ("t,epsilon,lambda\nnan,nan,nan\n0,0,1", "t is 'nan'"),
        ("t,epsilon,lambda\n0.2,0,1\n0.7,0,1", "starts at t = 0.2"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, content, message):
    with pytest.raises(st.InputError, match=message):
        read(tmp_path, content)


def test_a_long_last_row_reads_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="last row is held from t = 0.01 until the deadline, 1"):
        assert read(tmp_path, "t,epsilon,lambda\n0,0,9\n0.01,0,1").times.tolist() == [0, 0.01, 1]


@pytest.mark.parametrize("end", ["2.09", "2.094", "2.0944", "2.094e+00"])
@pytest.mark.parametrize("form", ["t,lambda\n0,1\n1,2\n{},7", "t_start,t_end,lambda\n0,1,1\n1,{},2"])
def test_a_closing_time_that_was_rounded_in_print_closes_the_protocol(tmp_path, form, end):
    with pytest.warns(UserWarning, match="rounded"):
        protocol = read(tmp_path, form.format(end), st.load_problem("classical", duration=2 * np.pi / 3))
    assert protocol == st.Protocol(["lambda"], [0, 1, 2 * np.pi / 3], [1, 2])


def test_a_short_last_row_is_not_taken_for_rounding(tmp_path):
    assert len(read(tmp_path, "t,epsilon,lambda\n0,0,1\n0.999,0,9").values) == 2
