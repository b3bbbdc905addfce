"""The pages of the manual with blocks that `make test` leaves out."""

import pytest

from tests.test_docs import NEEDS_FRAMEWORK, PAGES, run_python_blocks


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if NEEDS_FRAMEWORK.search(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.name,
)
def test_all_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_python_blocks(page, with_frameworks=True)
