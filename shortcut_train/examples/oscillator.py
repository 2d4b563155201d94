"""A truncated oscillator made stiffer for the least work, written with QuTiP's operators."""

import qutip

import shortcut_train as st

a = qutip.destroy(4)

problem = st.Problem(
    kind="lindblad",
    beta=1.0,
    duration=2.0,
    steps=10,
    minimize="work",
    target="free",
    controls={"frequency": st.Control(operator=a.dag() * a, initial=2.0, final=3.0, bounds=(0.5, 8))},
    baths=[st.Bath(coupling=a + a.dag(), spectrum="ohmic", rate=0.5)],
)
