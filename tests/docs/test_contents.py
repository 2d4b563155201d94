"""The manual's links, its list of pages and keys, and the citation."""

import re
import tomllib

import pytest
import yaml
from pydantic import BaseModel

from shortcut_train.physics.systems.catalogue import Problem
from tests.pages import PAGES, ROOT


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere_in_the_repository(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"


def test_the_contents_list_every_page():
    contents = (ROOT / "docs" / "index.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"]({page.name}) |" not in contents] == ["index.md"]


def descendants(model):
    return [found for child in model.__subclasses__() for found in (child, *descendants(child))]


def test_the_reference_lists_the_keys_that_are_accepted_and_no_others():
    sections = [
        set(re.findall(r"`\[*(\w+)\]*`", " ".join(re.findall(r"^\| (.+?) \|", section, re.MULTILINE))))
        for section in (ROOT / "docs" / "keys.md").read_text().split("\n## ")
    ]
    models = [model for model in descendants(BaseModel) if model.__module__.startswith("shortcut_train.physics")]
    accepted = {model: {field.alias or key for key, field in model.model_fields.items()} for model in models}
    assert Problem in accepted and set().union(*sections) == set().union(*accepted.values())
    assert [model for model, keys in accepted.items() if not any(keys <= listed for listed in sections)] == []


def test_the_citation_is_of_this_version():
    citation, project = (ROOT / "CITATION.cff").read_text(), (ROOT / "pyproject.toml").read_text()
    assert yaml.safe_load(citation)["version"] == tomllib.loads(project)["project"]["version"]
