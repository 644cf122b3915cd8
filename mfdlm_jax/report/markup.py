"""A fit's verdict and tables as HTML. Every text that comes from a fit is escaped here."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd

from mfdlm_jax.posterior.posterior import Posterior

_FORMATS = {"r_hat": ".3f", "ess_bulk": ",.0f"}
_HEADINGS = {"r_hat": "R-hat", "ess_bulk": "ESS", "worst": "worst value", "ok": "enough"}


def _cell(value: Any, form: str) -> str:
    if isinstance(value, bool | np.bool_):
        return "<td>yes</td>" if value else "<td><strong>no</strong></td>"
    if isinstance(value, str):
        return f"<td>{escape(value)}</td>"
    return "<td></td>" if pd.isna(value) else f"<td>{value:{form}}</td>"


def table(frame: pd.DataFrame, form: str = ".4g") -> str:
    head = "".join(f'<th scope="col">{escape(_HEADINGS.get(name, name))}</th>' for name in frame.columns)
    forms = [_FORMATS.get(name, form) for name in frame.columns]
    rows = "".join(
        f'<tr><th scope="row">{escape(str(label))}</th>{"".join(map(_cell, values, forms))}</tr>\n'
        for label, *values in frame.itertuples()
    )
    inside = f"<thead><tr><td></td>{head}</tr></thead><tbody>{rows}</tbody>"
    return f'<div style="overflow-x:auto"><table>{inside}</table></div>'


def paragraph(text: str) -> str:
    return f"<p>{'<br>'.join(map(escape, text.splitlines()))}</p>"


def verdict(fit: Posterior) -> str:
    """The verdict in a box that is green only if it has no reservation."""
    colour = "#009E73" if fit.converged and fit.settings.method != "paper" else "#D55E00"
    look = f"border-left:6px solid {colour};background:{colour}1a;padding:.7em 1em;margin:.8em 0"
    look += ";white-space:pre-wrap"
    first, rest = fit.verdict.split(":", 1) if "onverged:" in fit.verdict[:14] else ("", fit.verdict)
    lead = f"<strong>{escape(first)}:</strong>" if first else ""
    return f'<div class="verdict" role="status" style="{look}">{lead}{escape(rest)}</div>'


def choice(fit: Posterior) -> str:
    """The model that `mf.auto` chose, as Python with its reasons; nothing for any other."""
    reasons = fit.description["settings"].get("reasons")
    if not reasons:
        return ""
    lead = paragraph("The model was chosen from the data. To change it, paste and edit this:")
    return f'{lead}<pre style="overflow-x:auto">{escape(str(reasons))}</pre>'


def card(fit: Posterior) -> str:
    """What a notebook shows. The classes keep MathJax from reading names as formulas."""
    diagnostics = table(fit.diagnostics()) if fit.watched else ""
    return f'<div class="tex2jax_ignore mathjax_ignore">{verdict(fit)}{paragraph(fit.headline)}{diagnostics}</div>'
