"""One self-contained HTML page on a fit: no script, and nothing to fetch."""

import base64
import io
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import Any

import pandas as pd

from mfdlm_jax import plots
from mfdlm_jax.analysis.evidence.criteria import dic
from mfdlm_jax.analysis.forecast.forecaster import forecast
from mfdlm_jax.analysis.residuals import outliers, residuals
from mfdlm_jax.data.calendar import show_time
from mfdlm_jax.errors import InputError
from mfdlm_jax.files import FilePath, check_writable, replacing
from mfdlm_jax.plots.canvas import Sheet, spread_of
from mfdlm_jax.posterior.posterior import Posterior
from mfdlm_jax.report.markup import choice, paragraph, table, verdict

_MOST_OUTCOMES, _MOST_OUTLIERS, _HORIZON, _DPI = 6, 10, 12, 110
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 72rem; margin: 0 auto;
       padding: 1rem 1.2rem 4rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { font-size: 1.25rem; margin-top: 2.5rem; border-bottom: 1px solid #ddd }
nav { display: flex; flex-wrap: wrap; gap: .2rem 1.2rem } a { color: #0072B2 }
figure { margin: 1rem 0 } figcaption { color: #555; font-size: .9rem } img { max-width: 100%; height: auto }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #e6e6e6 }
pre { background: #f6f6f6; padding: .7em 1em; font-size: .85rem }
tbody th { text-align: left; font-weight: normal } summary { cursor: pointer; padding: .2rem 0 }
"""

Part = Callable[[], str]


def _figure(plot: Callable[..., Any], caption: str, *arguments: Any, **options: Any) -> str:
    sheet, image = Sheet(layout="constrained"), io.BytesIO()
    plot(*arguments, ax=sheet, **options)
    sheet.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
    source = base64.b64encode(image.getvalue()).decode()
    text = escape(caption)
    return f'<figure><img alt="{text}" src="data:image/png;base64,{source}"><figcaption>{text}</figcaption></figure>'


def _forecasts(fit: Posterior, outcomes: list[str]) -> str:
    future = forecast(fit, _HORIZON, draws=1000 if len(fit.data.outcomes) <= 20 else 200)
    captions: dict[Callable[..., Any], str] = {
        plots.forecast_curves: "Forecast curves with 95% intervals, and the last observed curves.",
        plots.forecast: "Forecast means with 50%, 80% and 95% intervals.",
    }
    return "\n".join(
        _figure(plot, caption, fit, future, outcome=outcomes) for plot, caption in captions.items()
    )


def _dic(fit: Posterior) -> str:
    names = {"dic": "DIC", "mc_error": "Monte Carlo error"}
    frame = dic(fit).rename(lambda name: names.get(name, name.replace("_", " "))).to_frame("value")
    return table(frame, ",.1f") + paragraph(
        "Given the factors. Lower is better, among fits of the same data."
    )


def _likeliest_outliers(fit: Posterior) -> str:
    """The probabilities reach one, so the size of the residuals ranks them."""
    squares = (residuals(fit) ** 2).sum("factor", skipna=False).mean(("chain", "draw"), skipna=False)
    columns = {"sum of squared residuals": squares, "probability": outliers(fit)["aggregate"]}
    frame = pd.DataFrame({name: values.to_series() for name, values in columns.items()}).dropna()
    frame = frame.nlargest(_MOST_OUTLIERS, "sum of squared residuals")
    frame.index = pd.Index(
        ", ".join(show_time(part) if isinstance(part, pd.Timestamp) else str(part) for part in label)
        for label in frame.index
    )
    return paragraph("The curves with the largest residuals:") + table(frame, ".2f")


def _parameters(fit: Posterior) -> str:
    shown = "noise_sd" if len(fit.data.outcomes) <= 20 else ""
    return paragraph("Posterior means, standard deviations and 95% HPD intervals.") + "".join(
        f"<details{' open' * (name == shown)}><summary>{escape(name)}</summary>{table(frame)}</details>"
        for name, frame in fit.watched.items()
    )


def _sections(fit: Posterior) -> Iterator[tuple[str, list[Part]]]:
    outcomes = spread_of(fit.data.outcomes)
    bands = "posterior means and 95% HPD intervals."

    def figure(plot: Callable[..., Any], caption: str, *arguments: Any, **options: Any) -> Part:
        return partial(_figure, plot, caption, fit, *arguments, **{"outcome": outcomes} | options)

    traces = partial(_figure, plots.traces, "The value of each variable that mixes worst.", fit)
    yield "Convergence", [lambda: table(fit.diagnostics()) if fit.watched else "", traces]
    ends = fit.data.time[[0, -1]]
    yield "Data", [
        figure(plots.data, "The observed curves, coloured by time."),
        figure(plots.data, "The first and last curves, and the fitted ones with 95% bands.", ends),
    ]  # fmt: skip
    yield (
        "Loadings",
        [figure(plots.loading_panels, f"The loading curves and their shares of variance: {bands}")],
    )
    overview = [partial(_figure, plots.all_outcomes, "The factors of all outcomes.", fit)]
    many = len(outcomes) < len(fit.data.outcomes)
    yield "Factors", [*overview * many, figure(plots.factors, f"The factors: {bands}")]
    if "log_variance" in fit:
        yield "Volatilities", [figure(plots.volatilities, f"Standard deviations of the innovations: {bands}")]
    if "noise_log_variance" in fit:
        yield "Noise", [figure(plots.volatilities, f"Standard deviations of the noise: {bands}", noise=True)]
    if "gamma" in fit:
        yield (
            "Slopes",
            [figure(plots.slopes, f"Slopes on the reference outcome's factors: {bands}", outcome=None)],
        )
    if "coefficients" in fit and "time" not in fit["coefficients"].dims:
        yield "Covariates", [figure(plots.effects, f"What the covariates add to the curves: {bands}")]
    if "regime" in fit:
        linked = [name for name in outcomes if fit["gamma"].sel(outcome=name).any()]
        yield "Regimes", [figure(plots.regimes, "The probability that each link is on.", outcome=linked)]
    misfit = (
        "The observed curves less the fitted ones: along the curve, over time, and both. "
        "Their mean should stay near zero, their band near the dashed lines, and the map should show no pattern."
    )
    innovations = "Standardised residuals of the factors. The dashed lines should hold 95% of them."
    yield "Residuals", [figure(plots.misfit, misfit), figure(plots.residuals, innovations)]
    caption = "The probability that a squared residual, or their sum, passes its 95% quantile."
    yield "Outliers", [figure(plots.outliers, caption), partial(_likeliest_outliers, fit)]
    yield "Forecast", [partial(_forecasts, fit, outcomes)]
    yield "DIC", [partial(_dic, fit)]
    yield "Parameters", [partial(_parameters, fit)]


def _attempt(parts: list[Part]) -> str:
    """A part that this fit cannot give, such as a forecast without future covariates, leaves its reason."""
    texts = []
    for part in parts:
        try:
            texts.append(part())
        except InputError as refusal:
            texts.append(paragraph(f"Not shown. {refusal}"))
    return "\n".join(dict.fromkeys(texts))


def page(fit: Posterior) -> str:
    data = fit.data
    sections = dict(_sections(fit)) if fit.posterior.sizes["draw"] else {}
    title = escape(f"MFDLM fit of {', '.join(data.outcomes[:_MOST_OUTCOMES])}") + ", ..." * (
        len(data.outcomes) > _MOST_OUTCOMES
    )
    notes = [fit.headline, f"The times run from {show_time(data.time[0])} to {show_time(data.time[-1])}."]
    if not fit.complete:
        notes.append(f"Sampling was interrupted before its {fit.settings.draws} draws.")
    if len(data.outcomes) > _MOST_OUTCOMES:
        notes.append(f"The figures show {_MOST_OUTCOMES} of {len(data.outcomes)} outcomes.")
    if data.series is not None:
        notes.append(f"The figures show the first series, {data.series[0]}.")
    links = "".join(f'<a href="#{name.lower()}">{name}</a>' for name in sections)
    body = "\n".join(
        f'<section id="{name.lower()}"><h2>{name}</h2>\n{_attempt(parts)}</section>'
        for name, parts in sections.items()
    )
    about = paragraph("\n".join(notes))
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{title}</h1>\n{verdict(fit)}\n{about}\n{choice(fit)}\n<nav>{links}</nav>\n{body}\n</body></html>\n"
    )


def write(fit: Posterior, path: FilePath) -> None:
    """See `Fit.report`."""
    check_writable(path)
    text = page(fit)
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
