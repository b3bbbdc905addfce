"""The README and the manual: their Python runs and their links lead somewhere."""

import re
import textwrap
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).parents[1]
OUTSIDE_DOCS = "README.md", "CHANGELOG.md", "CONTRIBUTING.md", "benchmarks/README.md"
PAGES = [*(ROOT / name for name in OUTSIDE_DOCS), *sorted(ROOT.glob("docs/**/*.md"))]

FENCE = re.compile(
    r"^ *(?P<fence>`{3,})(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *(?P=fence) *$", re.M | re.S
)
NEEDS_FRAMEWORK = re.compile(r"^ *(from|import) (sentence_transformers|torchdata|trl)\b", re.M)
LINK = re.compile(r"\]\(([^)\s]+)[^)]*\)|^\[[^\]^]+\]: +(\S+)", re.M)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def run_python_blocks(page, with_frameworks=False):
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "__main__"}
    for block in FENCE.finditer(text):
        if block["language"] == "python" and (
            with_frameworks or not NEEDS_FRAMEWORK.search(block["code"])
        ):
            # Padded, so that a traceback gives the line of the page.
            padding = "\n" * text.count("\n", 0, block.start("code"))
            exec(compile(padding + textwrap.dedent(block["code"]), page, "exec"), namespace)


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """The anchors that GitHub gives a page's headings."""
    headings = re.findall(r"^#+ +(.+?) *$", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for inline, reference in LINK.findall(re.sub(r"`[^`\n]*`", "", prose(page))):
        url = urlsplit(inline or reference)
        if url.scheme or url.netloc:
            continue
        target = page.parent / unquote(url.path) if url.path else page
        has_anchor = url.fragment and target.suffix == ".md"
        if not target.exists() or (has_anchor and url.fragment not in anchors(target)):
            broken.append(inline or reference)
    return broken


@each_page
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    run_python_blocks(page)


@each_page
def test_relative_links_resolve(page):
    assert broken_links(page) == []


def test_blocks_share_a_namespace_and_fail_at_their_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nx = 0\n```\n```sh\nmake\n```\n- item\n  ```python\n  1 / x\n  ```\n"
    )
    with pytest.raises(ZeroDivisionError) as failure:
        run_python_blocks(page)
    assert failure.traceback[-1].lineno + 1 == 9


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# Using `top_k`, fast\n"
        "[a](#using-top_k-fast) [b](page.md) [c](https://example.org) `f[0](x)`\n"
        "[`d`](gone.md) [e](page.md#gone)\n"
        "[f]: lost.md\n"
    )
    assert broken_links(page) == ["gone.md", "page.md#gone", "lost.md"]
