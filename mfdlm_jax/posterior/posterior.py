"""What a fit holds: its draws, data, model and settings."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, TypeVar, cast

import jax
import numpy as np
import pandas as pd
import xarray as xr

from mfdlm_jax.blocks.loadings.basis import Basis
from mfdlm_jax.data import Curves
from mfdlm_jax.data.components import representative
from mfdlm_jax.data.transforms import Transform
from mfdlm_jax.errors import InputError
from mfdlm_jax.files import FilePath
from mfdlm_jax.inference import convergence, diagnostics, verdict
from mfdlm_jax.inference.driver import setup
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.model import coordinates, specification
from mfdlm_jax.model.composition import Bound, Model
from mfdlm_jax.model.mfdlm import MFDLM
from mfdlm_jax.model.sites import Sites
from mfdlm_jax.posterior import fitted, misfit, storage


@dataclass(eq=False, repr=False)
class Posterior:
    """The stored part of a fit, and access to its draws. The analyses are functions of it.

    Attributes:
        description: The model as JSON holds it.
        known_model: The model itself, once it is known.
        track: The summaries that were computed while sampling, until the fit is stored.
    """

    groups: dict[str, xr.Dataset]
    data: Curves
    settings: Settings
    basis: Basis
    description: Any
    known_model: Model | None = None
    track: Mapping[str, Any] = field(default_factory=dict)

    @property
    def model(self) -> MFDLM:
        """The model, with its defaults settled."""
        if self.known_model is None:
            try:
                self.known_model = specification.decode(self.description)
            except specification.UnknownPart as part:
                raise InputError(
                    f"This needs the fit's model, whose part {part} is the user's own code and is not stored. "
                    "Pass the model: mf.load(path, model=model), or --model on the command line."
                ) from None
        return cast(MFDLM, self.known_model)

    @property
    def posterior(self) -> xr.Dataset:
        """The variables that are kept at every draw."""
        return self.groups["posterior"]

    @property
    def sample_stats(self) -> xr.Dataset:
        return self.groups["sample_stats"]

    @property
    def complete(self) -> bool:
        """False if sampling was interrupted."""
        return self.posterior.sizes["draw"] == self.settings.draws and not self.settings.open_ended

    def __getitem__(self, name: str) -> xr.DataArray:
        """The draws of a variable; those of a large per-time variable may be thinned."""
        for group in ("posterior", "paths"):
            if name in self.groups.get(group, ()):
                return self.groups[group][name]
        raise KeyError(f"The fit has no variable {name!r}. It has {self.variables}.")

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    @property
    def variables(self) -> list[str]:
        return [str(name) for group in ("posterior", "paths") for name in self.groups.get(group, ())]

    @cached_property
    def bound(self) -> Bound:
        return self.model.bind_with(self.data, self.basis)

    @cached_property
    def transform(self) -> Transform:
        settings = self.description["settings"]
        return Transform.of(
            settings.get("transform"), self.data, settings.get("carry_over"), settings.get("cohort")
        )

    @cached_property
    def fitted_data(self) -> Curves:
        """The data on the scale of the fit."""
        return self.transform.apply(self.data)

    @cached_property
    def layout(self) -> Sites:
        with jax.enable_x64(True):
            return setup.describe(self.bound)

    def require_draws(self) -> None:
        if not self.posterior.sizes["draw"]:
            raise InputError("The fit was interrupted before its first draw. Resume it first.")

    def states(self, most: int | None = None) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        """Every latent site at the draws that have them all.

        Returns float64 arrays (sample, the site's own axes), chain by chain, and the chains and draw numbers.

        Args:
            most: About how many of those draws to take, evenly spread; by default all.
        """
        self.require_draws()
        chains = self.posterior["chain"].to_numpy()
        draws = self.groups.get("paths", self.posterior)["draw"].to_numpy()
        draws = draws if most is None else representative(draws, max(most // len(chains), 1))
        return self.states_at(draws), chains, draws

    def states_at(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """Every latent site at these draws, chain by chain: float64 arrays (sample, the site's own axes).

        Args:
            draws: Numbers of draws at which every variable is kept.
        """
        states = {}
        for name, site in self.layout.items():
            if site.latent:
                values = coordinates.to_array(self[name].sel(draw=draws), site, 2)
                states[name] = values.reshape(-1, *site.shape).astype(float, copy=False)
        return states

    @cached_property
    def watched(self) -> dict[str, pd.DataFrame]:
        return convergence.watched(self.posterior) if self.posterior.sizes["draw"] else {}

    def summary(self, variables: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Mean, sd, 95% HPD interval, bulk ESS and R-hat of each value that is not fixed.

        Args:
            variables: Variables to give whole. By default, those that do not vary over time, with the curves at
                25 points.
        """
        if variables is None:
            tables = sorted(self.watched.items(), key=lambda item: item[0] == "loadings")
            return pd.concat([table for _, table in tables]) if tables else pd.DataFrame()
        return pd.concat(
            diagnostics.summarise(self[name])
            for name in ([variables] if isinstance(variables, str) else variables)
        )

    def diagnostics(self) -> pd.DataFrame:
        """For each variable: its largest R-hat, its smallest ESS, and whether they are good enough."""
        return convergence.worst(self.watched, self.posterior)

    @cached_property
    def _used_factors(self) -> np.ndarray:
        self.require_draws()
        return fitted.used_factors(self.groups, self.fitted_data, self.basis)

    @property
    def factors_in_use(self) -> int:
        """How many factors add more variance than noise alone would give them."""
        return int(self._used_factors.sum())

    @property
    def _divergences(self) -> int:
        return int(self.sample_stats["diverging"].sum()) if "diverging" in self.sample_stats else 0

    @property
    def converged(self) -> bool:
        """Whether every watched variable meets its limits on R-hat and ESS, and no NUTS transition diverged."""
        enough = self.posterior.sizes["draw"] >= diagnostics.FEWEST_DRAWS
        return enough and bool(self.diagnostics()["ok"].all()) and not self._divergences

    @cached_property
    def _verdict(self) -> str:
        evidence = verdict.Evidence(self.posterior, self.watched, self.settings, {}, self._divergences)
        if self.posterior.sizes["draw"] < diagnostics.FEWEST_DRAWS:
            return "\n".join(verdict.verdict(evidence))
        label_free = {"fitted curves": fitted.fitted_cells(self.groups, self.fitted_data, self.basis)}
        if "total_log_likelihood" in self.sample_stats:
            label_free["the log likelihood"] = self.sample_stats["total_log_likelihood"]
        parts = self.description["settings"]
        linked = parts["dynamics"].get("settings", {}).get("linked")
        evidence = evidence._replace(
            label_free=label_free,
            unused=tuple((np.flatnonzero(~self._used_factors) + 1).tolist()),
            shrunk="ShrunkLoadings" in "".join(_block_names(self.description)),
            partly_linked=isinstance(linked, int) and linked < self.posterior.sizes["factor"],
        )
        lines = verdict.verdict(evidence)
        if not parts.get("reasons"):
            signs = misfit.contradictions(self.groups, self.fitted_data, self.basis, self._used_factors)
            if signs:
                lines.append(
                    f"The data contradict this model: {'; '.join(signs)}. --auto (mf.auto) chooses one to suit them."
                )
        return "\n".join(lines)

    @property
    def verdict(self) -> str:
        """Whether the chains have converged, what can be trusted, what to try, and any plain misfit."""
        return self._verdict

    def save(self, path: FilePath) -> None:
        """Write the draws, data, model and settings as NetCDF.

        Args:
            path: The file. An existing one is replaced only by a whole one.
        """
        own = {
            "curves": self.data.to_dataset(),
            "basis": storage.basis_to_dataset(self.basis),
            "mfdlm": storage.text_to_dataset(model=self.description, settings=asdict(self.settings)),
        }
        storage.write(path, self.groups | own)

    @property
    def headline(self) -> str:
        sizes, data, settings = self.posterior.sizes, self.data, self.settings
        blocks = _block_names(self.description)
        series = "" if data.series is None else f"{len(data.series)} series of "
        in_use = f" ({self.factors_in_use} in use)" if sizes["draw"] else ""
        thinned = f", one in {settings.thin} sweeps," if settings.doublings else ""
        return (
            f"{' + '.join(blocks)}, {sizes['factor']} factors{in_use}, "
            f"on {series}{len(data.time)} times of {', '.join(data.outcomes[:8])}"
            f"{', ...' * (len(data.outcomes) > 8)}\nMethod {settings.method}: {sizes['chain']} x {sizes['draw']} draws"
            f"{thinned} after {settings.warmup} warm-up sweeps, in {self.posterior.attrs['sampling_time']:.1f} s"
        )

    def __repr__(self) -> str:
        table = self.diagnostics().to_string(
            formatters={"r_hat": "{:.3f}".format, "ess_bulk": "{:.0f}".format}
        )
        return f"{self.headline}\n{self.verdict}" + (f"\n\n{table}" if self.watched else "")


#: `Posterior`, or the class that fronts it.
Kind = TypeVar("Kind", bound=Posterior)


def read_posterior(kind: type[Kind], path: FilePath, model: Model | None) -> Kind:
    """The inverse of `save`. A `model` must be the one that the file describes."""
    groups = storage.read(path)
    try:
        texts = groups.pop("mfdlm")
        description = storage.text_from_dataset(texts, "model")
        settings = Settings(**storage.text_from_dataset(texts, "settings"))
        data = Curves.from_dataset(groups.pop("curves"))
        basis = storage.basis_from_dataset(groups.pop("basis"))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Copy it again, or repeat the fit.") from None
    if model is not None:
        model = model.resolve(model.transform_of(data).apply(data))
        if not specification.same_model(specification.encode(model), description):
            raise InputError(
                f"The model given is not the one that {path} was fitted with. Pass that model, unchanged."
            )
    return kind(groups, data, settings, basis, description, model)


def _block_names(description: Any) -> list[str]:
    """The blocks inside a described model or block, each with those inside it: AR(StochasticVolatility)."""
    names = []
    for part in description.get("settings", {}).values():
        if isinstance(part, dict) and "block" in part:
            inner = ", ".join(_block_names(part))
            names.append(part["block"].rpartition(":")[2] + (f"({inner})" if inner else ""))
    return names
