"""A table of estimates, with a verdict on mixing."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import working_dtype
from torchsamp.stats import ess_bulk, ess_tail, mcse_mean, rhat
from torchsamp.stats._nested import are_many_and_short, nested_rhat

_MAX_RHAT, _MIN_ESS, _MIN_DRAWS = 1.01, 400, 4
_SHOWN_ROWS, _SHOWN_NAMES = 40, 5
_FORMATS = {"mean": ".4g", "sd": ".4g", "5%": ".4g", "95%": ".4g", "mcse_mean": ".2g"}
_FORMATS |= {"ess_bulk": ".0f", "ess_tail": ".0f", "rhat": ".3f", "nested_rhat": ".3f"}


@dataclass(frozen=True, repr=False)
class Summary:
    """Estimates and diagnostics of a run. Printing it shows a table.

    Attributes:
        heading: The run in one line.
        rows: For each kept number, such as ``"beta[0]"``, its ``mean``, ``sd``, ``5%``, ``95%``,
            ``mcse_mean``, ``ess_bulk``, ``ess_tail`` and ``rhat``. With many short chains there is
            also ``nested_rhat``, and it is enough for either R-hat to pass.
        problems: The signs of poor mixing, in words.
    """

    heading: str
    rows: dict[str, dict[str, float]]
    problems: tuple[str, ...]

    @property
    def well_mixed(self) -> bool:
        """Whether there are no `problems`.

        Those are a stuck chain, an R-hat of 1.01 or more, an effective sample size below 400, a
        divergence and an invalid proposal.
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
        verdict = [f"Not well mixed: {problem}." for problem in self.problems]
        return "\n".join(lines + (verdict or ["No sign of poor mixing."]))


def _cells(row: dict[str, float]) -> list[str]:
    """A row as text. Locations get enough digits to show differences smaller than ``sd``."""
    ratio = abs(row["mean"]) / row["sd"] if row["sd"] > 0 else 0
    digits = 4 + (int(math.log10(ratio)) if 1 < ratio < math.inf else 0)
    formats = _FORMATS | dict.fromkeys(("mean", "5%", "95%"), f".{digits}g")
    return [format(value, formats[column]) for column, value in row.items()]


def refusal_problems(divergences: Tensor, invalid: Tensor, last_error: str) -> tuple[str, ...]:
    """Reports failed proposals: the chains can agree and still all miss the region that fails."""
    problems = []
    if (count := int(invalid.sum())) and last_error:
        problems.append(
            f"{count} proposals were invalid, and on some the density raised {last_error!r}; "
            "if that region has no mass, exclude it by constraints= or return -inf there"
        )
    elif count:
        problems.append(
            f"{count} proposals had a NaN or +inf density or a NaN gradient; declare the support "
            "by constraints=, and keep both branches of any torch.where finite, since the gradient "
            "of the unused one is still taken"
        )
    if count := int((divergences - invalid).clamp(min=0).sum()):
        problems.append(
            f"{count} paths diverged, likely in a funnel or at an edge of the support; raise "
            "target_acceptance, write a hierarchy in non-centred form, or declare constraints="
        )
    return tuple(problems)


def summarize(
    draws: dict[str, Tensor], acceptance_rate: Tensor, heading: str, refusals: tuple[str, ...]
) -> Summary:
    if any(values.shape[1] < _MIN_DRAWS for values in draws.values()):
        return Summary(heading, {}, (f"fewer than {_MIN_DRAWS} draws a chain", *refusals))
    rows = {}
    for name, values in draws.items():
        if values.numel() == 0:
            continue
        flat = values.reshape(*values.shape[:2], -1)
        indices = itertools.product(*map(range, values.shape[2:]))
        for index, row in zip(indices, _statistics(flat).tolist(), strict=True):
            rows[f"{name}{list(index) if index else ''}"] = dict(zip(_FORMATS, row, strict=False))
    findings = {
        "nothing accepted in chains": [str(int(i)) for i in (acceptance_rate == 0).nonzero()],
        "a chain is stuck in": [name for name, row in rows.items() if row["rhat"] == math.inf],
        f"R-hat not below {_MAX_RHAT} for": [
            name
            for name, row in rows.items()
            if not (row["rhat"] < _MAX_RHAT or row.get("nested_rhat", math.inf) < _MAX_RHAT)
        ],
        f"effective sample size below {_MIN_ESS} for": [
            name
            for name, row in rows.items()
            if not row["ess_bulk"] >= _MIN_ESS or row["ess_tail"] < _MIN_ESS
        ],
    }
    problems = tuple(f"{what} {_listed(names)}" for what, names in findings.items() if names)
    return Summary(heading, rows, refusals + problems)


def _statistics(draws: Tensor) -> Tensor:
    """One row, in the order of `_FORMATS`, for each column of (chains, draws, columns)."""
    draws = draws.to(working_dtype(draws.dtype))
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
