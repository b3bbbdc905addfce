"""A table of estimates, with a verdict on mixing."""

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import working_dtype
from torchsamp.stats import ess_bulk, ess_tail, mcse_mean, rhat
from torchsamp.stats._apart import chains_apart
from torchsamp.stats._nested import are_many_and_short, nested_rhat

_MAX_RHAT, _MIN_ESS, _MIN_DRAWS = 1.01, 400, 4
_SHOWN_ROWS, _SHOWN_NAMES = 40, 5
_FORMATS = {"mean": ".4g", "sd": ".4g", "5%": ".4g", "95%": ".4g", "mcse_mean": ".2g"}
_FORMATS |= {"ess_bulk": ".0f", "ess_tail": ".0f", "rhat": ".3f", "nested_rhat": ".3f"}
_FIRST_DIAGNOSTIC = list(_FORMATS).index("mcse_mean")


@dataclass(frozen=True, repr=False)
class Summary:
    """Estimates and diagnostics of a run. Printing it shows a table.

    Attributes:
        heading: The run in one line.
        rows: For each kept number, such as ``"beta[0]"``, its ``mean``, ``sd``, ``5%``, ``95%``,
            ``mcse_mean``, ``ess_bulk``, ``ess_tail`` and ``rhat``. With many short chains there is
            also ``nested_rhat``, and it is enough for either R-hat to pass. An entry that a
            constraint fixes has NaN diagnostics.
        problems: The signs of poor mixing, in words.
        notes: What is worth knowing, but is common in sound runs.
    """

    heading: str
    rows: dict[str, dict[str, float]]
    problems: tuple[str, ...]
    notes: tuple[str, ...] = ()

    @property
    def well_mixed(self) -> bool:
        """Whether there are no `problems`.

        Those are a stuck chain, chains far from the rest, an R-hat of 1.01 or more, an effective
        sample size below 400, divergences in over 0.1% of steps, an invalid proposal, many restarts
        in warm-up, too few draws to judge, and draws at an edge that the dtype cannot resolve.
        """
        return not self.problems

    def __repr__(self) -> str:
        shown = dict(itertools.islice(self.rows.items(), _SHOWN_ROWS))
        columns = next(iter(shown.values()), list(_FORMATS)[:-1])
        table = [["", *columns], *([name, *_cells(row)] for name, row in shown.items())]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [self.heading]
        for name, *cells in table:
            lines.append("   ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
        if len(self.rows) > len(shown):
            lines.append(f"... and {len(self.rows) - len(shown)} more in .rows")
        lines += [f"Note: {note}." for note in self.notes]
        verdict = [f"Not well mixed: {problem}." for problem in self.problems]
        return "\n".join(lines + (verdict or ["No sign of poor mixing."]))


def _cells(row: dict[str, float]) -> list[str]:
    """A row as text. Locations get enough digits to show differences smaller than ``sd``."""
    ratio = abs(row["mean"]) / row["sd"] if row["sd"] > 0 else 0
    digits = 4 + (int(math.log10(ratio)) if 1 < ratio < math.inf else 0)
    formats = _FORMATS | dict.fromkeys(("mean", "5%", "95%"), f".{digits}g")
    return [format(value, formats[column]) for column, value in row.items()]


def invalid_problems(invalid: Tensor, last_error: str) -> tuple[str, ...]:
    """Reports failed proposals: the chains can agree and still all miss the region that fails."""
    if not (count := int(invalid.sum())):
        return ()
    if last_error:
        return (
            f"{count} proposals were invalid, and on some the density raised {last_error!r}; "
            "if that region has no mass, exclude it by constraints= or return -inf there",
        )
    return (
        f"{count} proposals had a NaN or +inf density or a NaN gradient; declare any missing "
        "support by constraints=, look for an overflow, and keep both branches of any torch.where "
        "finite, since the gradient of the unused one is still taken",
    )


def summarize(
    known: Summary, draws: dict[str, Tensor], acceptance_rate: Tensor, fixed: dict[str, Tensor]
) -> Summary:
    """``known``, which is what the run itself found, with the rows and what they show."""
    if any(values.shape[1] < _MIN_DRAWS for values in draws.values()):
        return replace(known, problems=(f"fewer than {_MIN_DRAWS} draws a chain", *known.problems))
    rows, free, apart = {}, {}, {}
    for name, values in draws.items():
        if values.numel() == 0:
            continue
        flat = values.reshape(*values.shape[:2], -1).to(working_dtype(values.dtype))
        table = _statistics(flat)
        is_fixed = fixed[name].flatten() if name in fixed else torch.zeros_like(table[:, 0]).bool()
        table[:, _FIRST_DIAGNOSTIC:].masked_fill_(is_fixed[:, None], math.nan)
        strays = chains_apart(flat, table[:, list(_FORMATS).index("ess_bulk")]).sum(0)
        indices = itertools.product(*map(range, values.shape[2:]))
        columns = table.tolist(), is_fixed.tolist(), strays.tolist()
        for index, row, has_no_choice, count in zip(indices, *columns, strict=True):
            label = f"{name}{list(index) if index else ''}"
            rows[label] = dict(zip(_FORMATS, row, strict=False))
            if not has_no_choice:
                free[label], apart[label] = rows[label], count
    findings = {
        "nothing accepted in chains {}": [str(int(i)) for i in (acceptance_rate == 0).nonzero()],
        "a chain is stuck in {}": [name for name, row in free.items() if row["rhat"] == math.inf],
        f"{max(apart.values(), default=0)} of {len(acceptance_rate)} chains stayed far from the "
        "rest in {}; if they are in another mode, use smc to weigh it, and otherwise a longer "
        "warm-up": [name for name, count in apart.items() if count],
        f"R-hat not below {_MAX_RHAT} for {{}}": [
            name
            for name, row in free.items()
            if not (row["rhat"] < _MAX_RHAT or row.get("nested_rhat", math.inf) < _MAX_RHAT)
        ],
        f"effective sample size below {_MIN_ESS} for {{}}": [
            name
            for name, row in free.items()
            if not row["ess_bulk"] >= _MIN_ESS or row["ess_tail"] < _MIN_ESS
        ],
    }
    problems = (what.format(_listed(names)) for what, names in findings.items() if names)
    return replace(known, rows=rows, problems=(*known.problems, *problems))


def _statistics(draws: Tensor) -> Tensor:
    """One row, in the order of `_FORMATS`, for each column of (chains, draws, columns)."""
    pooled = draws.flatten(0, 1)
    columns = [pooled.mean(0), pooled.std(0)]
    columns += [pooled.kthvalue(math.ceil(q * len(pooled)), 0).values for q in (0.05, 0.95)]
    finite = pooled.isfinite().all(0)
    usable = draws if finite.all() else draws.nan_to_num(0.0, 0.0, 0.0)
    nested = [nested_rhat] if are_many_and_short(draws) else []
    for diagnostic in (mcse_mean, ess_bulk, ess_tail, rhat, *nested):
        columns.append(diagnostic(usable).masked_fill(~finite, math.nan))
    return torch.stack(columns, 1)


def _listed(names: list[str]) -> str:
    rest = len(names) - _SHOWN_NAMES
    return ", ".join(names[:_SHOWN_NAMES]) + (f" and {rest} more" if rest > 0 else "")
