"""Draw overview.png from the fit that `make demo` stores: `python docs/figures/overview.py`."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot
from PIL import Image

import mfdlm_jax as mf

HERE = Path(__file__).parent


def draw(fit: mf.Fit) -> None:
    pyplot.rcParams.update(
        {"axes.spines.top": False, "axes.spines.right": False, "axes.titlelocation": "left"}
    )
    figure, ((curves, loadings), (volatility, fan)) = pyplot.subplots(
        2, 2, figsize=(11.5, 6.4), layout="constrained"
    )
    mf.plots.data(fit.data, ax=curves)
    mf.plots.loadings(fit, ax=loadings)
    mf.plots.volatilities(fit, factor=1, ax=volatility)
    mf.plots.forecast(fit, fit.forecast(24, draws=4000), tau=np.log(120), history=96, ax=fan)
    for ax in (curves, loadings):
        ax.set_xticks(np.log([1, 3, 12, 36, 120]), ["1 month", "3 months", "1 year", "3 years", "10 years"])
        ax.set_xlabel("Maturity")
    curves.set(title="Monthly US yield curves", ylabel="Yield (%)")
    loadings.set(title="Their loading curves, with 95% bands")
    volatility.set(title="The volatility of the first factor", ylabel="Standard deviation")
    fan.set(title="A forecast of the ten-year yield", ylabel="Yield (%)")
    figure.savefig(HERE / "overview.png", dpi=120)
    # A palette makes the file a third of the size.
    picture = (
        Image.open(HERE / "overview.png").convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2)
    )
    picture.save(HERE / "overview.png", optimize=True)


if __name__ == "__main__":
    draw(mf.load(HERE.parents[1] / "demo.nc"))
