"""The summary of a converging trend."""

import math
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from statsmodels.iolib.tableformatting import fmt_params

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.base.access import Setup
from mortglm.base.markup import Summary, SummaryTable
from mortglm.trend.populations import TrendPopulations, is_by_population
from mortglm.trend.scenarios import ScenarioMixture

_MAX_AGES = 11
_WIDTH = 78  # characters, as in statsmodels


def summarise(
    results: object,
    setup: Setup,
    populations: TrendPopulations,
    warnings: Sequence[msg.WarningRecord],
    *,
    full: bool,
) -> Summary:
    """Return a header, a table by age for each population, and notes."""
    summary = Summary()
    header = [(name, [value]) for name, value in _header(setup, populations).items()]
    title = f"{setup.name} Results"
    summary.add_table_2cols(
        results, title=title, gleft=header[:3], gright=header[3:], yname="", xname=[]
    )
    summary.tables = [SummaryTable.of(summary.tables[0])]
    for position, mixture in enumerate(populations.mixtures):
        subtitle = None
        if populations.labels is not None:
            name = msg.population(populations.labels[position], populations.columns)
            subtitle = f"{name} (sigma {mixture.scale:.4f})"
        summary.tables.append(_table(mixture, subtitle, full=full))

    summary.notes = [*_notes(setup), *(f"Warning: {warning}" for warning in warnings)]
    summary.add_extra_txt(
        [textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in summary.notes]
    )
    return summary


def describe_range(values: Sequence[Array]) -> str:
    """Write the range of the populations' ages, or of their years."""
    joined = np.concatenate(values)
    return f"{msg.label(joined.min())} to {msg.label(joined.max())}"


def _header(setup: Setup, populations: TrendPopulations) -> dict[str, str]:
    mixtures = populations.mixtures
    open_sign = "+" if np.isinf(mixtures[0].widths[-1]) else ""
    long_term = setup.keywords["long_term"]
    if is_by_population(long_term, populations.columns):
        long_term = "by population"
    elif isinstance(long_term, pd.Series | Mapping):
        long_term = "by age"
    header = {
        "Dep. Variable:": setup.sample.source.response,
        "Ages:": describe_range([mixture.ages for mixture in mixtures]) + open_sign,
        "Years:": describe_range([mixture.years for mixture in mixtures]),
        "No. Observations:": str(len(setup.sample)),
        "Long-term rate:": msg.label(long_term),
    }
    if populations.labels is None:
        return header | {"Sigma:": f"{mixtures[0].scale:.4f}"}
    is_matrix = np.ndim(populations.correlation) > 0
    return header | {
        "Correlation:": "a matrix" if is_matrix else msg.label(populations.correlation)
    }


def _table(mixture: ScenarioMixture, title: str | None, *, full: bool) -> SummaryTable:
    shown = slice(None, None, 1 if full else math.ceil(len(mixture.ages) / _MAX_AGES))
    columns = [np.exp(mixture.jump_off), mixture.recent_improvement, mixture.long_term_improvement]
    cells = [
        [f"{rate:.5f}", f"{100 * recent:.2f}", f"{100 * long_term:.2f}"]
        for rate, recent, long_term in np.column_stack(columns)[shown]
    ]
    headers = ["last death rate", "recent fall, %", "long-term fall, %"]
    row_labels = [f"age {msg.label(age)}" for age in mixture.ages[shown]]
    text_format = fmt_params | {"colwidths": 19, "colsep": " "}
    return SummaryTable(cells, headers, row_labels, title=title or "", txt_fmt=text_format)


def _notes(setup: Setup) -> list[str]:
    sample = setup.sample
    notes = [
        "The gap between the recent and the long-term yearly fall of the log rate halves "
        "every five years. The long-term rate is a judgement: set it with long_term=.",
        "There is no likelihood. To compare forecasts, use mg.backtest.",
    ]
    weights = sample.numbers("weights", 1.0)
    for weight in np.unique(weights[weights < 1]):
        years = msg.listing(np.unique(sample.numbers("year")[weights == weight]))
        notes.append(f"{weight:.0%} of the futures use the rows of that weight, in {years}.")
    return [*notes, *sample.notes]
