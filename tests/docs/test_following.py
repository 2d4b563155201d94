"""The checker of the pages can fail, and for the right reasons."""

import pytest

from tests.pages import agrees, follow

PAGE = """Save this as `value.txt`:

```toml
1.2345
```

<!-- not run "false": tests/pages.py -->
```sh
false
echo "work $(cat value.txt)"
echo "heat -2"
```

```text
work  1.23
heat  −2
```

```python
half = 0.5
```

```python
print("half is", half)
```

That gives 0.50<!-- printed -->.
"""


def followed(text, folder):
    (page := folder / "page.md").write_text(text, encoding="utf-8")
    return follow(page, folder)


def test_a_true_page_passes(tmp_path):
    assert followed(PAGE, tmp_path) == ["", "work 1.2345\nheat -2\n", "", "half is 0.5\n"]


@pytest.mark.parametrize(
    ("true", "false", "complaint"),
    [
        ("work  1.23", "work  1.24", "the page shows"),
        ("work  1.23\nheat  −2", "heat  −2\nwork  1.23", "the page shows"),
        ("0.50<!--", "0.51<!--", "the page shows"),
        ("0.50<!--", "0.50 <!--", "must touch"),
        ('not run "false"', 'not run "true"', "line 8"),
        ("tests/pages.py", "tests/pages.py::test_nothing", "there is no"),
        ("half = 0.5", "half = 1 / 0", "Python failed"),
        ('echo "heat -2"', "exit; sbatch job", "needs a mark"),
    ],
)
def test_a_false_page_fails(tmp_path, true, false, complaint):
    with pytest.raises(AssertionError, match=complaint):
        followed(PAGE.replace(true, false), tmp_path)


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("0 reached 0.0198 …", "0  reached  0.01980955  9.9e-07", True),
        ("0 reached 0.0198", "0  reached  0.01980955  9.9e-07", False),
        ("0 reached …", "0 not_reached 1", False),
        ("0.01980", "0.01980955", False),
        ("1e-06", "9.9e-07", True),
        ("2.2e-16", "0", True),
        ("2.2e-16", "1e-11", False),
        ("51.1 ± 0.1", "51.22 ± 0.1", True),
        ("51.1 ± 0.1", "51.3 ± 0.1", False),
        ("51.1 ± 0.1", "51.1 ± 0.5", False),
    ],
)
def test_a_printed_number_must_round_to_the_one_shown(shown, printed, expected):
    assert agrees(shown, printed) == expected
