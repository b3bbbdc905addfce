"""The JSON files in which a long study collects its runs."""

import json
from pathlib import Path
from typing import Any


def read_results(path: Path, expected_format: str) -> dict[str, Any]:
    """Refuses any other file, which the study would go on to overwrite."""
    try:
        results = json.loads(path.read_bytes())
    except ValueError:
        results = None
    if not isinstance(results, dict) or results.get("format") != expected_format:
        raise ValueError(f"{path} is not a results file of this benchmark; choose another")
    return results
