"""The links and anchors in the docs resolve."""

import re
import subprocess
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def parse_tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text())


def list_anchors(page):
    """Return the anchors that GitHub generates from the headings of `page`."""
    parsed = parse_tokens(page)
    titles = [parsed[i + 1].content for i, t in enumerate(parsed) if t.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def list_local_links(page):
    inline = [child for token in parse_tokens(page) for child in token.children or []]
    targets = [token.attrs.get("href") or token.attrs.get("src") for token in inline]
    return [unquote(target) for target in targets if target and not urlsplit(target).scheme]


def is_resolvable(link, start):
    path, _, anchor = link.partition("#")
    target = start.parent / path if path else start
    return target.exists() and (not anchor or anchor in list_anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_anchors_resolve(page):
    assert [link for link in list_local_links(page) if not is_resolvable(link, page)] == []


def test_the_readme_lists_every_page():
    assert {ROOT / link for link in list_local_links(PAGES[0])} >= set(PAGES[1:])


def test_pages_that_code_and_units_name_exist():
    # The compatibility tests read the released manual, whose pages may differ.
    search = ["git", "grep", "-IoE", r"docs/[a-z0-9-]+\.md(#[a-z0-9-]+)?", ":!tests/compatibility"]
    mentions = subprocess.check_output(search, cwd=ROOT, text=True).splitlines()
    assert [
        mention for mention in mentions if not is_resolvable(mention.split(":")[1], PAGES[0])
    ] == []
