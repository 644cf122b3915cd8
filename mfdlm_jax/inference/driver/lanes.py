"""Chains as compiled programs: one to a thread on a CPU, or vmapped and sharded over devices.

A lane is one chain of one data set. Its draws depend on its key and sweep numbers alone, not on how sweeps are cut
into chunks. Data are arguments and nothing calls back to the host, so programs can be reused and cached on disk.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from mfdlm_jax.inference.driver.setup import Setup
from mfdlm_jax.inference.state import ChainState
from mfdlm_jax.kernels.generator import random_key
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import Problem
from mfdlm_jax.runtime import backend
from mfdlm_jax.runtime.compiler import compile_program
from mfdlm_jax.runtime.threads import in_threads

#: The sites' values and the sampler's statistics at each kept sweep of a chunk.
Records = tuple[dict[str, np.ndarray], dict[str, np.ndarray]]

_CHUNK_BYTES, _CHUNK_RECORDS = 2**23, 256


class Lane(NamedTuple):
    """`seed` is (the user's seed, the chain's number)."""

    state: ChainState
    problem: Problem
    seed: Any


def record_bytes(layout: sites.Sites) -> int:
    return 8 * sum(int(np.prod(site.shape)) for site in layout.values())


def chunk_function(setup: Setup, capacity: int) -> Callable[[Lane, Array], tuple[ChainState, Any]]:
    """The pure function that advances a lane. `counts` is (records, sweeps for each record, warm-up sweeps)."""
    sampler = setup.sampler

    def chunk(lane: Lane, counts: Array) -> tuple[ChainState, Any]:
        key = jax.random.fold_in(random_key(lane.seed[0]), lane.seed[1])

        def record(state: ChainState) -> Any:
            return sites.reported_values(sampler.model, lane.problem, state.params), state.stats

        def sweep(_: Array, state: ChainState) -> ChainState:
            return sampler.step(jax.random.fold_in(key, state.sweep), state, lane.problem, counts[2])

        def keep(index: Array, carry: tuple[ChainState, Any]) -> tuple[ChainState, Any]:
            state = lax.fori_loop(0, counts[1], sweep, carry[0])
            return state, jax.tree.map(
                lambda kept, new: lax.dynamic_update_index_in_dim(kept, new, index, 0),
                carry[1],
                record(state),
            )

        empty = jax.tree.map(
            lambda x: jnp.empty((capacity, *x.shape), x.dtype), jax.eval_shape(record, lane.state)
        )
        return lax.fori_loop(0, counts[0], keep, (lane.state, empty))

    return chunk


class Runner:
    """Advances lanes that share a setup, in packs of `width` that are vmapped; each pack has a thread.

    With `width` None nothing is vmapped. If `sharded`, a pack is split evenly over the local devices.
    """

    def __init__(
        self, setup: Setup, lanes: Sequence[Lane], width: int | None = None, sharded: bool = False
    ) -> None:
        self.count, self.width = len(lanes), width
        self.capacity = int(
            np.clip(_CHUNK_BYTES // (record_bytes(setup.layout) * (width or 1)), 1, _CHUNK_RECORDS)
        )
        function, placement = chunk_function(setup, self.capacity), None
        if width is not None:
            function = jax.vmap(function, in_axes=(0, None))
            padded = [*lanes, *[lanes[-1]] * (-len(lanes) % width)]
            lanes = [
                jax.tree.map(lambda *parts: np.stack(parts), *padded[at : at + width])
                for at in range(0, len(padded), width)
            ]
        if sharded:
            mesh, along = Mesh(np.array(jax.local_devices()), ("lane",)), PartitionSpec("lane")
            function = jax.shard_map(
                function, mesh=mesh, in_specs=(along, PartitionSpec()), out_specs=along, check_vma=False
            )
            placement = NamedSharding(mesh, along)
        self.placement = placement
        self.packs = [jax.device_put(jax.tree.map(np.asarray, lane), placement) for lane in lanes]
        identity = (setup.identity, "chunk", width, sharded)
        self.program = compile_program(function, self.packs[0], np.zeros(3, np.int32), identity=identity)

    def _unpacked(self, packs: list[Any]) -> list[Any]:
        if self.width is None:
            return packs
        return [
            jax.tree.map(lambda x, at=at: x[at % self.width], packs[at // self.width])
            for at in range(self.count)
        ]  # type: ignore[misc, operator]

    def advance(self, records: int, thin: int, warmup: int) -> list[Records]:
        """Run `records * thin` sweeps of every lane, and return each one's records."""
        kept = (slice(None),) * (self.width is not None) + (slice(records),)

        def run(pack: Lane) -> tuple[Lane, Any]:
            state, result = self.program(pack, np.array([records, thin, warmup], np.int32))
            if self.placement is not None:  # Empty arrays come back replicated.
                state = jax.device_put(state, self.placement)
            return pack._replace(state=state), jax.tree.map(lambda x: np.asarray(x)[kept], result)

        packs, results = zip(*in_threads(run, self.packs), strict=True)
        self.packs = list(packs)
        return self._unpacked(list(results))

    def failures(self) -> list[np.ndarray]:
        return self._unpacked([np.asarray(pack.state.failure) for pack in self.packs])

    def states(self) -> list[ChainState]:
        return self._unpacked([jax.tree.map(np.asarray, pack.state) for pack in self.packs])


def arrangement(chain_method: str, n_lanes: int) -> tuple[int | None, bool]:
    """The `width` and `sharded` of a `Runner`: threads on a single CPU device, and otherwise one sharded pack."""
    devices = jax.local_device_count()
    if chain_method == "threads" or (chain_method == "auto" and backend.current().serial and devices == 1):
        return None, False
    return -(-n_lanes // devices) * devices, devices > 1
