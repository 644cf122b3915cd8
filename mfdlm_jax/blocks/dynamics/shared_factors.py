"""Factors that many outcomes share, from which groups and single outcomes depart in a stationary way."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import Block, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import draw_scalar, draw_scale, log_prior, random_walk
from mfdlm_jax.blocks.distributions import FactorPaths
from mfdlm_jax.blocks.dynamics import stationary
from mfdlm_jax.blocks.dynamics.ar import AR
from mfdlm_jax.blocks.dynamics.base import Dynamics
from mfdlm_jax.blocks.dynamics.groups import group_labels
from mfdlm_jax.blocks.dynamics.layers import Layer, Units
from mfdlm_jax.blocks.dynamics.random_walk import RandomWalk
from mfdlm_jax.blocks.dynamics.transient import Readings
from mfdlm_jax.blocks.dynamics.trends import Drift
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.nesting import Scope
from mfdlm_jax.blocks.volatility.constant import ConstantVolatility
from mfdlm_jax.blocks.volatility.wishart import Wishart
from mfdlm_jax.data import Curves
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.smoother import Smoother
from mfdlm_jax.kernels.system import Factors, LinearSystem, simulate

_COMMON, _GROUPS, _OWN, _TRANSIENT = "common_factors", "group_factors", "own_factors", "transient_sd"
_AR, _SD, _GROUP_SD, _SCALE = "departure_ar", "departure_sd", "group_sd", "departure_scale"
_SCOPE = Scope("common", {"outcome": "single"})
#: The prior sd of the log of an outcome's scale.
_SCALE_SPREAD = 0.5
#: More scales than this would shorten the steps of the collapsed move, and stay out of it.
_MOST_SHIFTED = 40
#: Integrating out the shared paths costs the cube of the groups, and pays up to this many.
_FEW_GROUPS = 7


def _zero(frame: Frame) -> Array:
    return jnp.zeros((1, 1, *frame.shape[2:]))


@dataclass(frozen=True, eq=False)
class SharedFactors(Dynamics):
    """An outcome's factors are the common ones, plus its group's, plus its own. The last two are stationary AR(1)s.

    So forecasts stay together in the long run, and an outcome with few data follows the others. Time and memory are
    linear in the outcomes. A fit has `common_factors`, `group_factors`, and the common block's sites as `common_...`.

    Args:
        common: The dynamics of the common factors: a `RandomWalk`, by default with a `Drift`, or an `AR`.
        grouping: A label for each outcome, as a list or a dict by name. Or "last" for the last word of each name, as in
            "Ohio female", or "first" for what comes before it.
        ar: The persistence of both departures: fixed values or a prior, (factor,). Beta(5, 1.5) by default.
        sd, group_sd: Their innovation sds, as in `ConstantVolatility`, (factor,). An outcome's own is `sd` times its
            `departure_scale`, which is around one.
        transient: Whether white noise is added to the factors, as it should be where the data were smoothed along
            tau: their sampling error then looks like factors, and would hide how long real departures last.
    """

    common: Dynamics = field(default_factory=lambda: RandomWalk(trend=Drift()))
    grouping: Any = None
    ar: Setting = field(default=None, kw_only=True)
    sd: Setting = field(default=None, kw_only=True)
    group_sd: Setting = field(default=None, kw_only=True)
    transient: bool = field(default=False, kw_only=True)

    timeless = True
    pools = True

    def __post_init__(self) -> None:
        if type(self.common) not in (RandomWalk, AR):
            raise InputError("common must be mf.RandomWalk(...) or mf.AR(...), with any trend.")
        if any(isinstance(part, Wishart) for part in self.common.parts()):
            raise InputError(
                "Wishart relates outcomes, and the common factors serve all. Leave it out of common."
            )
        checks.within(self.ar, "ar", -1, 1)
        checks.within(self.sd, "sd", 0)
        checks.within(self.group_sd, "group_sd", 0)

    @property
    def n_lags(self) -> int:
        return max(self.common.n_lags, 1)

    @property
    def estimates_mean(self) -> bool:
        return self.common.estimates_mean

    @property
    def fading(self) -> float | None:
        return self.common.fading

    def trend_steps(self, params: Params, frame: Frame) -> Array:
        return self.common.trend_steps(_SCOPE.inward(params), self._inner(frame))

    def without_mean(self) -> Self:
        return replace(self, common=self.common.without_mean())

    def resolve(self, data: Curves) -> Self:
        if len(data.outcomes) < 2:
            raise InputError(
                "Shared factors need several outcomes, and the data have one. Use mf.RandomWalk or mf.AR."
            )
        groups = None if self.grouping is None else group_labels(self.grouping, data.outcomes)
        return replace(super().resolve(data), grouping=groups)

    def parts(self) -> Iterator[Block]:
        return iter(())

    def axis_labels(self) -> dict[str, Any]:
        return {"group": list(dict.fromkeys(self.grouping or ()))}

    def _grouped(self, frame: Frame) -> Units:
        return Units(pd.factorize(np.array(self.grouping or [""] * frame.n_outcomes))[0])

    def _inner(self, frame: Frame) -> Frame:
        """The common factors as one outcome. It takes the least changes, which hold the least noise."""
        level, spread = frame.level.mean(keepdims=True), frame.spread.min(keepdims=True)
        spare = None if frame.domain.spare is None else frame.domain.spare.min(keepdims=True)
        frame = replace(frame, n_outcomes=1, domain=replace(frame.domain, spare=spare))
        return replace(frame, level=level, spread=spread, change=frame.change.min(keepdims=True))

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        inner, axes = self._inner(frame), ("single", "factor")
        shape = (1, frame.n_factors)
        # A volatility's parameters can shift only with its path, which stays.
        sites = _SCOPE.layout(self.common, inner, **{"unit": None} if self.common.path_waves(inner) else {})
        sites[_COMMON] = Parameter(("series", "time", *axes), inner.shape, signed=True)
        persistence = choose(self.ar, dist.Beta(5.0, 1.5), "ar", shape)
        sites[_AR] = Parameter(axes, shape, persistence, unit=1.0, judged="leniently")
        scale, unit = dist.LogNormal(0.0, _SCALE_SPREAD), 1.0 if frame.n_outcomes <= _MOST_SHIFTED else None
        sites[_SCALE] = Parameter(("outcome",), (frame.n_outcomes,), scale, unit=unit, judged="leniently")
        sds = {_SD: self.sd} | ({_GROUP_SD: self.group_sd} if self.grouping else {})
        if self.transient:
            sds[_TRANSIENT] = None
            sites[_OWN] = Parameter(("series", "time", "outcome", "factor"), frame.shape, signed=True)
        for name, setting in sds.items():
            sites[name] = replace(ConstantVolatility(setting).parameters(inner)["innovation_sd"], dims=axes)
        if self.grouping:
            shape = (*frame.shape[:2], len(set(self.grouping)), frame.n_factors)  # type: ignore[assignment]
            sites[_GROUPS] = Parameter(("series", "time", "group", "factor"), shape, signed=True)
        return sites

    def _group_law(self, values: Params, frame: Frame) -> LinearSystem:
        sd = jnp.repeat(values[_GROUP_SD], len(set(self.grouping)), axis=0)
        return stationary.law_of(values[_AR], sd, jnp.zeros_like(sd)[None, None], frame)

    def _own_law(self, values: Params, mean: Array, frame: Frame) -> LinearSystem:
        return stationary.law_of(values[_AR], values[_SCALE][:, None] * values[_SD], mean, frame)

    def _shared(self, values: Params, frame: Frame) -> Factors:
        own = self._grouped(frame).held(values[_GROUPS]) if self.grouping else 0.0
        return jnp.broadcast_to(values[_COMMON] + own, frame.shape)

    def __call__(self, frame: Frame) -> LinearSystem:
        if not frame.domain.common:
            raise InputError(
                "Outcomes can share factors only if they share the loadings. Leave out common=False."
            )
        inner, values = self._inner(frame), self.sample_parameters(frame)
        values[_COMMON] = numpyro.sample(_COMMON, FactorPaths(_SCOPE.run(self.common, inner), inner.shape))
        if self.grouping:
            law = FactorPaths(self._group_law(values, frame), self.parameters(frame)[_GROUPS].shape)
            values[_GROUPS] = numpyro.sample(_GROUPS, law)
        if not self.transient:
            return self._own_law(values, self._shared(values, frame), frame)
        own = numpyro.sample(_OWN, FactorPaths(self._own_law(values, _zero(frame), frame), frame.shape))
        return self.system(
            frame, (), values[_SCALE][:, None] * values[_TRANSIENT], self._shared(values, frame) + own
        )

    def layers(self, params: Params, frame: Frame) -> list[Layer]:
        law = self.common.replay(_SCOPE.inward(params), self._inner(frame))
        layers, values = [Layer(np.zeros(frame.n_outcomes, int), _COMMON, law)], self.current(params, frame)
        if self.grouping:
            layers.append(Layer(self._grouped(frame).member, _GROUPS, self._group_law(values, frame)))
        if self.transient:
            layers.append(
                Layer(np.arange(frame.n_outcomes), _OWN, self._own_law(values, _zero(frame), frame))
            )
        return layers

    def start(self, factors: Factors, frame: Frame) -> Params:
        # Outcomes that change least from step to step have the least noise.
        weights = frame.change[None, None, :, None] ** -2.0
        common = (weights * factors).sum(2, keepdims=True) / weights.sum()
        sd = (
            jnp.median(jnp.diff(factors - common, axis=1).std((0, 1)), axis=0)[None]
            + 1e-6 * frame.change.min()
        )
        new = {_COMMON: common, _AR: jnp.full_like(sd, 0.8), _SD: sd, _GROUP_SD: sd / 2}
        new |= {_SD: sd / 3, _TRANSIENT: sd / 2, _OWN: factors - common} if self.transient else {}
        return new | _SCOPE.outward(self.common.start(common, self._inner(frame)))

    def _group_means(self, values: Params, factors: Factors, frame: Frame) -> tuple[Factors, Array]:
        """Each group's weighted mean of the factors, and the innovation variance of its departures' mean."""
        groups, weights = self._grouped(frame), values[_SCALE] ** -2.0
        total = groups.summed(weights, 0)[:, None]
        means = groups.summed(weights[None, None, :, None] * factors) / total[None, None]
        return means, values[_SD] ** 2 / total

    def _draw_paths(
        self, key: PRNGKeyArray, values: Params, factors: Factors, held: ArrayLike, frame: Frame
    ) -> Params:
        """The common paths with the groups' integrated out, and then those. All departures have one persistence, so
        their sums are AR(1)s too.
        """
        common_key, group_key = generator.split(key)
        means, own = self._group_means(values, factors, frame)
        common, *groups = self.layers(values, frame)[: 1 + bool(self.grouping)]
        paths = values[_GROUPS] if groups else 0.0
        # A first step that is held cannot be integrated out.
        precision = 1 / (own + (jnp.where(held, 0.0, values[_GROUP_SD] ** 2) if groups else 0.0))
        total = precision.sum(0, keepdims=True)
        pooled = ((means - held * paths) * (precision / total)[None, None]).sum(2, keepdims=True)
        seen = stationary.law_of(values[_AR], total**-0.5, pooled, frame)
        new = {_COMMON: stationary.redrawn(common_key, common.system, seen, values[_COMMON], held, frame)}
        if groups:
            seen = stationary.law_of(values[_AR], jnp.sqrt(own), means - new[_COMMON], frame)
            new[_GROUPS] = stationary.redrawn(group_key, groups[0].system, seen, values[_GROUPS], held, frame)
        return new

    def _draw_group_sd(self, key: PRNGKeyArray, values: Params, factors: Factors, frame: Frame) -> Array:
        """With the groups' paths integrated out; they must be drawn next."""
        means, own = self._group_means(values, factors, frame)
        squares = (stationary.whitened(means - values[_COMMON], values[_AR]) ** 2).sum((0, 1))

        def log_likelihood(sd: Array) -> Array:
            variance, count = own + sd**2, frame.n_series * frame.n_times
            return -0.5 * (count * jnp.log(variance) + squares / variance).sum(0, keepdims=True)

        return draw_scalar(
            key, self.parameters(frame)[_GROUP_SD].prior, log_likelihood, values[_GROUP_SD], 3.0
        )

    def _draw_ar(self, key: PRNGKeyArray, values: Params, departures: Factors, frame: Frame) -> Array:
        paths = departures / (values[_SCALE][:, None] * values[_SD])[None, None]
        if self.grouping:
            paths = jnp.concatenate([paths, values[_GROUPS] / values[_GROUP_SD][None, None]], axis=2)
        inside, cross = (
            (x * y).sum((0, 1, 2))[None] for x, y in ([paths[:, 1:-1]] * 2, (paths[:, 1:], paths[:, :-1]))
        )

        def log_likelihood(ar: Array) -> Array:
            return (
                0.5 * frame.n_series * paths.shape[2] * jnp.log1p(-(ar**2))
                + ar * cross
                - 0.5 * ar**2 * inside
            )

        return draw_scalar(key, self.parameters(frame)[_AR].prior, log_likelihood, values[_AR], 3.0)

    def _draw_sizes(
        self, key: PRNGKeyArray, values: Params, departures: Factors, white: Factors, frame: Frame
    ) -> Params:
        """The outcomes' scales and the factors' sds, and then their balance, of which the data say nothing."""
        scale_key, sd_key, balance_key = generator.split(key, 3)
        sites, count = self.parameters(frame), frame.n_series * frame.n_times
        squares = (stationary.whitened(departures, values[_AR]) ** 2).sum((0, 1))
        by_outcome = (squares / values[_SD] ** 2).sum(1)
        if self.transient:
            by_outcome += ((white / values[_TRANSIENT][None, None]) ** 2).sum((0, 1, 3))
        cells = count * frame.n_factors * (1 + self.transient)
        scale = draw_scale(scale_key, sites[_SCALE].prior, cells, by_outcome, values[_SCALE])
        if not sites[_SD].free:
            return {_SCALE: scale}
        by_factor = (squares / scale[:, None] ** 2).sum(0, keepdims=True)
        sd = draw_scale(sd_key, sites[_SD].prior, count * frame.n_outcomes, by_factor, values[_SD])

        def traded(log_ratio: Array) -> Params:
            sds = {_SD: sd} | ({_TRANSIENT: values[_TRANSIENT]} if self.transient else {})
            return {_SCALE: scale * jnp.exp(-log_ratio)} | {
                name: x * jnp.exp(log_ratio) for name, x in sds.items()
            }

        def log_density(log_ratio: Array) -> Array:
            logs = [
                log_prior(sites[name].prior, value) + jnp.log(value)
                for name, value in traded(log_ratio).items()
            ]
            return sum((log.sum() for log in logs), jnp.zeros(()))

        step = 2 * _SCALE_SPREAD / frame.n_outcomes**0.5
        return traded(
            random_walk(balance_key, jnp.zeros(()), lambda x, z: x + step * z[0], log_density, (1,), 3)
        )

    @property
    def integrable(self) -> tuple[str, ...]:
        shared = (_COMMON, _GROUPS) if self.grouping else (_COMMON,)
        return (_OWN, *shared * (len(set(self.grouping or ())) <= _FEW_GROUPS)) * self.transient

    def _between_groups(self, values: Params, factors: Factors, frame: Frame) -> Readings:
        """A group's mean is the common path, plus one AR(1) for its own path and its outcomes' together, plus noise."""
        means, own = self._group_means(values, factors, frame)
        sd = jnp.sqrt(own + (values[_GROUP_SD] ** 2 if self.grouping else 0.0))
        laws = [
            self.layers(values, frame)[0].system,
            stationary.law_of(values[_AR], sd, 0 * sd[None, None], frame),
        ]
        design = np.c_[np.ones(len(sd)), np.eye(len(sd))]
        return Readings(laws, design, values[_SD] ** 2 / own / values[_TRANSIENT] ** 2, means)

    def log_integrated(self, params: Params, factors: Factors, frame: Frame) -> Array:
        values, smoother = self.current(params, frame), Smoother(frame.sampling.parallel)
        law = stationary.law_of(values[_AR], values[_SD], jnp.zeros_like(values[_SD])[None, None], frame)

        def alone(paths: Factors) -> Array:
            """Of departures in units of their outcomes' scales, which all have one law."""
            series = paths.swapaxes(1, 2).reshape(-1, frame.n_times, 1, frame.n_factors)
            return Readings([law], np.ones((1, 1)), values[_TRANSIENT] ** -2.0, series).log_likelihood(
                smoother
            )

        scale, count = values[_SCALE], factors[:, :, 0].size
        if _COMMON not in self.integrable:
            return (
                alone((factors - self._shared(values, frame)) / scale[None, None, :, None])
                - count * jnp.log(scale).sum()
            )
        # Departures from a group's weighted mean are independent of it, and have one degree of freedom fewer.
        between = self._between_groups(values, factors, frame)
        within = (factors - self._grouped(frame).held(between.values)) / scale[None, None, :, None]
        log_jacobian = (
            -jnp.log(scale).sum() - 0.5 * jnp.log(self._grouped(frame).summed(scale**-2.0, 0)).sum()
        )
        return (
            between.log_likelihood(smoother)
            + alone(within)
            - alone(0 * between.values)
            + count * log_jacobian
        )

    def draw_integrated(self, key: PRNGKeyArray, params: Params, factors: Factors, frame: Frame) -> Params:
        shared_key, group_key, key = generator.split(key, 3)
        values, new = self.current(params, frame), {}
        if _COMMON in self.integrable:
            between = self._between_groups(values, factors, frame)
            new[_COMMON], sums = jnp.split(
                between.draw(shared_key, Smoother(frame.sampling.parallel)), [1], 2
            )
        if _GROUPS in self.integrable:
            # Of two AR(1)s with one persistence, each takes its variance's share of their sum.
            own = self._group_means(values, factors, frame)[1]
            share = values[_GROUP_SD] ** 2 / (values[_GROUP_SD] ** 2 + own)
            law = stationary.law_of(values[_AR], jnp.sqrt(share * own), share[None, None] * sums, frame)
            new[_GROUPS] = simulate(law, generator.normal(group_key, sums.shape))
        own_layer = self.layers(values | new, frame)[-1]
        return new | {_OWN: self._draw_layer(key, own_layer, values | new, factors, False, frame)}

    def _draw_layer(
        self, key: PRNGKeyArray, layer: Layer, values: Params, factors: Factors, held: ArrayLike, frame: Frame
    ) -> Array:
        """With a transient part: one layer of paths, given the others and the factors."""
        precision = (values[_SCALE][:, None] * values[_TRANSIENT]) ** -2.0
        white, total = factors - self._shared(values, frame) - values[_OWN], layer.summed(precision, 0)
        mean = values[layer.name] + layer.summed(white * precision[None, None]) / total[None, None]
        seen = stationary.law_of(jnp.zeros_like(values[_AR]), total**-0.5, mean, frame)
        return stationary.redrawn(key, layer.system, seen, values[layer.name], held, frame)

    def _draw_layers(
        self, key: PRNGKeyArray, values: Params, factors: Factors, held: ArrayLike, frame: Frame
    ) -> Params:
        """Each layer in turn, the own paths first."""
        new: Params = {}
        for number, layer in enumerate(reversed(self.layers(values, frame))):
            own_key = jax.random.fold_in(key, number)
            new[layer.name] = self._draw_layer(own_key, layer, values | new, factors, held, frame)
        return new

    def update(self, key: PRNGKeyArray, params: Params, factors: Factors, frame: Frame) -> Params:
        keys, sites = generator.split(key, 7), self.parameters(frame)
        values, new = self.current(params, frame), {}
        if self.transient:
            new = self._draw_layers(keys[5], values, factors, False, frame)
            white = (factors - self._shared(new, frame) - new[_OWN]) / values[_SCALE][None, None, :, None]
            statistics = white[..., 0].size, (white**2).sum((0, 1, 2))[None]
            new[_TRANSIENT] = draw_scale(keys[6], sites[_TRANSIENT].prior, *statistics, values[_TRANSIENT])
        lasting = self._shared(new, frame) + new[_OWN] if self.transient else factors
        if self.grouping and sites[_GROUP_SD].free:
            new[_GROUP_SD] = self._draw_group_sd(keys[0], values | new, lasting, frame)
        new |= self._draw_paths(keys[1], values | new, lasting, False, frame)
        departures = lasting - self._shared(new, frame)
        new |= {_OWN: departures} if self.transient else {}
        if sites[_AR].free:
            new[_AR] = self._draw_ar(keys[2], values | new, departures, frame)
        new |= self._draw_sizes(keys[3], values | new, departures, factors - lasting, frame)
        inner = self.common.update(keys[4], _SCOPE.inward(params), new[_COMMON], self._inner(frame))
        return new | _SCOPE.outward(inner)

    def refresh(
        self, key: PRNGKeyArray, params: Params, factors: Factors, held: Array, frame: Frame
    ) -> Params:
        path_key, key = generator.split(key)
        draw = self._draw_layers if self.transient else self._draw_paths
        new = draw(path_key, self.current(params, frame), factors, held, frame)
        inner = self.common.refresh(key, _SCOPE.inward(params), new[_COMMON], held, self._inner(frame))
        return new | _SCOPE.outward(inner)

    def extend(self, key: PRNGKeyArray, params: Params, frame: Frame) -> Params:
        new = _SCOPE.outward(self.common.extend(key, _SCOPE.inward(params), self._inner(frame)))
        for number, layer in enumerate(self.layers(params | new, frame)):
            past = params[layer.name]
            noise = generator.normal(
                jax.random.fold_in(key, 100 + number), (*frame.shape[:2], *past.shape[2:])
            )
            new[layer.name] = simulate(layer.system, noise, past)
        return new
