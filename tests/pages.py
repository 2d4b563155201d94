"""Follows a page of the manual as its reader would, and compares what is printed with what the page shows.

"The manual" in CONTRIBUTING.md gives the conventions that a page keeps to.
"""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import threading
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

_TIME_LIMIT = 1800  # seconds for one block; it only ends a test that hangs
_ROUNDING_ERROR = Decimal("1e-12")
_NUMBER = r"[-−]?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_WORD = re.compile(rf"(?P<value>{_NUMBER})(?: ± (?P<error>{_NUMBER}))?|\w+|\S")
_QUOTED = re.compile(rf"({_NUMBER}(?: ± {_NUMBER})?)<!-- printed -->")
_NOT_RUN = re.compile(r'<!-- not run(?: "(?P<line>.+?)")?: (?P<cover>\S+) -->')
_FILE_NAME = re.compile(r"Save\s+this\s+as\s+`(.+?)`|\A`(\w+\.\w+)` [^\n]*:\Z")
_NEEDS_A_MARK = re.compile(
    r"^[^#\n]*\b(ssh|ray (up|down|start|stop|exec)|sbatch|srun|pip|shortcut-train monitor)\b", re.M
)
_SESSION = """
def serve():
    import json, sys
    for line in sys.stdin:
        exec(json.loads(line), globals())
        print("\\n\\0", flush=True)
serve()
"""


@dataclass
class Block:
    """A file to save, or else code to run, with what the page says that it prints."""

    line: int
    language: str
    text: str
    file: str | None = None
    shown_lines: list[str] = field(default_factory=list)
    quoted_numbers: list[str] = field(default_factory=list)


def blocks_of(markdown):
    """Fails on a mark that names no test, and on output that follows no command."""
    blocks, paragraph, marks, last_run = [], "", [], None
    for token in MarkdownIt().enable("table").parse(markdown):
        line = token.map[0] + 1 if token.map else 0
        if token.type == "html_block" and "not run" in token.content:
            found = list(_NOT_RUN.finditer(token.content))
            assert found, f"line {line}: the mark is misspelt"
            marks += [_checked(mark, line) for mark in found]
        elif token.type == "inline":
            paragraph = token.content
            quoted = _QUOTED.findall(prose := re.sub(r"`[^`]*`", "`", paragraph))
            assert len(quoted) == prose.count("<!-- printed"), f"line {line}: the mark must touch a plain number"
            if quoted:
                assert last_run, f"line {line}: a printed number follows no command that is run"
                last_run.quoted_numbers += quoted
        elif token.type == "fence":
            language, text = token.info.strip(), token.content
            if named := _FILE_NAME.search(paragraph):
                blocks.append(Block(line, language, text, file=named[1] or named[2]))
            elif language == "text":
                assert last_run, f"line {line}: output follows no command that is run"
                last_run.shown_lines += [shown for shown in text.splitlines() if shown.strip(" …")]
            elif language in ("sh", "python"):
                last_run = Block(line, language, text) if (text := _left_to_run(text, marks)) else None
                blocks += [last_run] if last_run else []
            else:
                is_command = re.search(r"^(\$ )?(shortcut-train|make) ", text, re.M)
                assert not is_command, f"line {line}: a block of commands needs the language sh"
            paragraph, marks = "", []
    return blocks


def _checked(mark, line):
    file, _, test = mark["cover"].partition("::")
    exists = (ROOT / file).is_file() and (not test or f"def {test}(" in (ROOT / file).read_text())
    assert exists, f"line {line}: there is no {mark['cover']}"
    return mark


def _left_to_run(text, marks):
    if any(not mark["line"] for mark in marks):
        return ""
    return "".join(row for row in text.splitlines(True) if not any(row.startswith(mark["line"]) for mark in marks))


def follow(page, folder):
    """Checks the page in the empty `folder`. Returns what each block printed."""
    blocks = blocks_of(page.read_text(encoding="utf-8"))
    printed = run(blocks, folder)
    faults = [fault for block, output in zip(blocks, printed, strict=True) for fault in faults_of(block, output)]
    assert not faults, "\n".join([page.name, *faults])
    return printed


def run(blocks, folder):
    """The standard output of each block. Those in Python share one interpreter, as a notebook's cells do."""
    for block in blocks:
        if block.language == "sh" and not block.file and (found := _NEEDS_A_MARK.search(block.text)):
            raise AssertionError(f"line {block.line}: `{found[1]}` needs a mark <!-- not run: FILE::TEST -->")
    options, printed = {"cwd": folder, "env": _install(folder), "text": True}, []
    with _python(options) as execute:
        for block in blocks:
            if block.file:
                (folder / block.file).write_text(block.text, encoding="utf-8")
                printed.append("")
            elif block.language == "python":
                printed.append(execute(block))
            else:
                command = ["bash", "-e", "-o", "pipefail", "-c", block.text]
                done = subprocess.run(command, capture_output=True, timeout=_TIME_LIMIT, **options)
                assert done.returncode == 0, f"line {block.line}: {done.stderr}"
                printed.append(done.stdout)
    return printed


def _install(folder):
    """A .venv whose commands are those of this checkout. Returns the environment variables that activate it."""
    (programs := folder / ".venv" / "bin").mkdir(parents=True)
    (programs / "activate").touch()
    for name, command in {
        "python": f'"{sys.executable}"',
        "shortcut-train": f'"{sys.executable}" -m shortcut_train',
        "make": f'"{shutil.which("make")}" --file "{ROOT}/Makefile" --old-file .venv/.installed',
    }.items():
        (programs / name).write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        (programs / name).chmod(0o755)
    # The `make` that runs the tests must not hand its arguments on to a page's.
    own = {name: value for name, value in os.environ.items() if name not in ("MAKEFLAGS", "MAKELEVEL", "ARGS")}
    return own | {"PATH": f"{programs}{os.pathsep}{own['PATH']}"}


@contextlib.contextmanager
def _python(options):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", _SESSION], **pipes, **options) as process:

        def execute(block):
            (timer := threading.Timer(_TIME_LIMIT, process.kill)).start()
            try:
                print(json.dumps(block.text), file=process.stdin, flush=True)
                output = ""
                while (line := process.stdout.readline()) != "\0\n":
                    assert line, f"line {block.line}: Python failed; see its standard error"
                    output += line
                return output.removesuffix("\n")
            finally:
                timer.cancel()

        yield execute


def faults_of(block, printed):
    """Each shown line must be printed, in this order, and each quoted number somewhere."""
    lines = iter(printed.splitlines())
    missing = [shown for shown in block.shown_lines if not any(agrees(shown, line) for line in lines)][:1]
    missing += [number for number in block.quoted_numbers if not agrees(f"… {number} …", printed)]
    return [f"line {block.line}: the page shows\n{shown}\nbut this was printed:\n{printed}" for shown in missing]


def agrees(shown, printed):
    """Word for word, where … stands for any words and numbers are compared by their values."""
    words = list(_WORD.finditer(printed))
    places = {0}  # how many of the printed words the shown ones so far can stand for
    for word in _WORD.finditer(shown):
        if word[0] == "…":
            places = set(range(min(places), len(words) + 1))
        elif not (places := {at + 1 for at in places if at < len(words) and _same(word, words[at])}):
            return False
    return len(words) in places


def _same(shown, printed):
    if not (shown["value"] and printed["value"]):
        return shown[0] == printed[0]
    claimed, found = (Decimal(word["value"].replace("−", "-")) for word in (shown, printed))
    if 0 < abs(claimed) < _ROUNDING_ERROR and len(claimed.as_tuple().digits) <= 2:
        return abs(found) < _ROUNDING_ERROR
    half_a_digit, error = Decimal("0.5").scaleb(claimed.as_tuple().exponent), Decimal(shown["error"] or 0)
    if error and not error / 2 <= Decimal(printed["error"] or 0) <= 2 * error:
        return False
    return abs(found - claimed) <= half_a_digit + error
