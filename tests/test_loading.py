import json
import pickle

import numpy as np
import pytest
import qutip

import shortcut_train as st
from tests import systems
from tests.references import FILE_OPTIMA, PROBLEMS

COHERENT = (PROBLEMS / "coherent.toml").read_text()
LADDER = (PROBLEMS / "ladder.toml").read_text()


def load(tmp_path, content, name="coherent.toml"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return st.load_problem(tmp_path / name)


@pytest.mark.parametrize(
    "content",
    [
        COHERENT,
        COHERENT.encode("utf-8-sig"),
        COHERENT.encode("utf-16"),
        COHERENT.encode("utf-16-be"),
        ("# Größe\n" + COHERENT).encode("cp1252"),
        COHERENT.replace("\n", "\r\n"),
        COHERENT.replace("1.0", "1").replace("steps = 20", "steps = 20.0"),
        COHERENT.replace('"0.5 X"', '"0.5*x"').replace("lindblad", "Lindblad").replace("fermi", "FERMI"),
    ],
    ids=range(8),
)
def test_files_as_people_save_them_read_as_the_clean_one(tmp_path, content):
    assert load(tmp_path, content) == st.load_problem("coherent")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (COHERENT.replace("duration", "duraton"), "duraton is not a known key. Did you mean 'duration'?"),
        (COHERENT.replace("final = 1.0", "finel = 1.0"), "controls.lambda.finel .* Did you mean 'final'?"),
        (COHERENT.replace("spectrum", "spectra"), r"baths\[0\].spectra .* Did you mean 'spectrum'?"),
        (COHERENT.replace("beta = 1.0", ""), "beta is missing"),
        (COHERENT.replace("beta = 1.0", "beta = nan"), "beta is nan. Give a finite"),
        (COHERENT.replace("beta = 1.0", "beta = true"), "beta is true. Give a number"),
        (
            COHERENT.replace("lindblad", "redfield"),
            "kind is 'redfield'. It should be 'lindblad', 'markov', 'particle', 'langevin' or 'oscillator'",
        ),
        (COHERENT.replace('"0.5 X"', "[[0, 1], [0, 0]]"), "controls.epsilon.operator is not Hermitian.* Make each"),
        (COHERENT.replace('"Y"', '"YI"'), r"baths\[0\].coupling has 4 states, but .* has 2. Give them the same size"),
        (COHERENT.replace("initial = 0.0", "initial = 11"), "controls.lambda.initial is 11, outside .* widen"),
        (COHERENT.replace("final = 1.0", "final = 1.0\nmax_slew = 0.9"), "lambda.max_slew is 0.9, too slow.* 0.952381"),
        (COHERENT.replace('"0.5 X"', '"Z"').replace('"Y"', '"Z"'), "baths leave no unique steady state.* add a bath"),
        (LADDER.replace(", [1, 2]]", "]"), "baths leave no unique steady state.* state 2.* add a link"),
        (LADDER.replace("[1, 2]]", "[1, 3]]"), r"baths\[0\].links names state 3. Number the 3 states from 0"),
        (LADDER.replace("links", "coupling = [1, 0, 0]\nlinks"), "coupling is not for a markov system"),
        (COHERENT.replace("lindblad", "markov").replace('coupling = "Y"', "links = [[0, 1]]"), "is not diagonal"),
        ("target = [0.7, 0.7]\n" + COHERENT, "target is no state: its populations add up to 1.4. Make"),
        ("target = [[0.5, 0.9], [0.9, 0.5]]\n" + COHERENT, "target is no state: it has the negative eigenvalue"),
        ('target = "stedy"\n' + COHERENT, "target is 'stedy'. Did you mean 'steady'?"),
        (COHERENT.replace("[[baths]]", "[baths]"), r"baths must be a list.*\[\[baths\]\]"),
        (COHERENT.replace("rate = 1.0", "rate = 1,0"), r"TOML syntax error.*line 22.*rate = 1,0"),
        (
            COHERENT.replace(' X"', ' XIIIIII"').replace(' Z"', ' ZIIIIII"').replace('"Y"', '"YIIIIII"'),
            "128 levels.* 64",
        ),
        (COHERENT.replace("controls.epsilon", "controls.t"), "controls.t has the name of another column"),
    ],
    ids=range(23),
)
def test_faults_are_refused_with_the_file_the_key_and_the_fix(tmp_path, content, message):
    with pytest.raises(st.InputError, match=f"coherent.toml: .*{message}"):
        load(tmp_path, content)


@pytest.mark.parametrize("file", FILE_OPTIMA)
def test_a_problem_survives_json_and_pickle(file):
    problem = st.load_problem(PROBLEMS / file)
    assert st.Problem(**json.loads(json.dumps(problem.to_data()))) == problem == pickle.loads(pickle.dumps(problem))


def test_qobj_and_numpy_operators_make_the_same_problem_as_a_file():
    problem = st.Problem(
        name="coherent",
        kind="lindblad",
        beta=np.float64(1),
        duration=1,
        steps=np.int64(20),
        controls={
            "epsilon": st.Control(operator=qutip.sigmax() / 2, initial=0.5, final=0.5, bounds=np.array([-10, 10])),
            "lambda": st.Control(operator=np.diag([0.5, -0.5]), initial=0, final=1, bounds=(-10, 10)),
        },
        baths=[st.Bath(coupling=qutip.sigmay())],
    )
    assert problem == st.load_problem(PROBLEMS / "coherent.toml")


def test_a_ket_is_a_target():
    controls, baths = {"u": systems.control("Z")}, [{"coupling": "X"}]
    assert systems.problem(controls=controls, baths=baths, target=qutip.basis(2, 1)).target.tolist() == [[0, 0], [0, 1]]


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x = 1\ny = 1 / 0", "mine.py, line 2: ZeroDivisionError"),
        ("x = 1\n\ndef (", "mine.py, line 3: SyntaxError"),
        ("problem = 3", "mine.py must set `problem`"),
        ("import shortcut_train as st\nst.Control(initial=0, final=3, bounds=(0, 1))", "line 2: final is 3, outside"),
    ],
)
def test_faults_in_a_python_file_name_its_line(tmp_path, code, message):
    with pytest.raises(st.InputError, match=message):
        load(tmp_path, code, "mine.py")
