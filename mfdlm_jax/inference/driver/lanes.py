"""Chains as compiled programs: one to a thread on a CPU, or vmapped and sharded over devices.

A lane's draws depend on its key and sweep numbers alone, not on how sweeps are cut into chunks.
Data are arguments and nothing calls back to the host, so programs can be reused and cached on disk.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from mfdlm_jax.errors import SamplingError
from mfdlm_jax.inference.driver.packing import Packing, Shape, side_by_side
from mfdlm_jax.inference.driver.setup import Setup
from mfdlm_jax.inference.state import ChainState
from mfdlm_jax.kernels.generator import random_key
from mfdlm_jax.model import sites
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.runtime import backend
from mfdlm_jax.runtime.compiler import compile_program
from mfdlm_jax.runtime.memory import device_memory, is_exhaustion, program_memory
from mfdlm_jax.runtime.tailoring import tailored
from mfdlm_jax.runtime.threads import in_threads

#: The sites' values and the sampler's statistics at each kept sweep of a chunk, with axes (lane, record, ...).
Records = tuple[dict[str, np.ndarray], dict[str, np.ndarray]]

_CHUNK_BYTES, _CHUNK_RECORDS = 2**23, 256
#: The host's work on a chunk is shared by its records, so it holds this many if they take no more than this.
_FEW_RECORDS, _MOST_CHUNK_BYTES = 32, 2**29
#: The share of a device's memory that a pack may take.
_MEMORY_SHARE = 0.85
#: Before it is compiled, a lane is taken to need this many times the size of its state.
_STATE_COPIES = 8


class Lane(NamedTuple):
    """`seed` is (the user's seed, the chain's number)."""

    state: ChainState
    problem: Problem
    seed: Any


def _bytes(tree: Any) -> int:
    return sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(tree))


def _capacity(setup: Setup, shape: Shape | None) -> int:
    """How many records a chunk has room for."""
    each = 8 * sum(int(np.prod(site.shape)) for site in setup.recorded.values())
    if shape is None:
        return int(np.clip(_CHUNK_BYTES // each, 1, _CHUNK_RECORDS))
    each *= shape.rows * shape.columns
    few = min(_FEW_RECORDS, int(min(_MOST_CHUNK_BYTES, device_memory() / 8)) // each)
    # A power of two, so that a little more or less free memory does not call for another program.
    return 2 ** int(np.log2(np.clip(max(_CHUNK_BYTES // each, few), 1, _CHUNK_RECORDS)))


def chunk_function(setup: Setup, capacity: int) -> Callable[[Lane, Array], tuple[ChainState, Any]]:
    """The pure function that advances a lane. `counts` is (records, sweeps for each record, warm-up sweeps)."""
    sampler = setup.sampler

    def chunk(lane: Lane, counts: Array) -> tuple[ChainState, Any]:
        key = jax.random.fold_in(random_key(lane.seed[0]), lane.seed[1])

        def record(state: ChainState) -> Any:
            values = sites.reported_values(sampler.model, lane.problem, state.params)
            return {name: values[name] for name in setup.recorded}, state.stats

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


def _for_packs(chunk: Callable[..., Any], shape: Shape) -> tuple[Callable[..., Any], Any]:
    """The chunk for arrays with axes (row, column, ...) and data with axes (row, ...), and where those are placed."""
    serial = backend.current().serial
    # An accelerator's algebra is chosen by one lane's sizes, and a CPU's by those of all.
    by_row = jax.vmap(chunk if serial else tailored(chunk), in_axes=(Lane(0, None, 0), None))  # type: ignore[arg-type]
    function = jax.vmap(by_row, in_axes=(0, None))
    if shape.devices == 1:
        return function, None
    mesh, rows = Mesh(np.array(jax.local_devices()[: shape.devices]), ("row",)), PartitionSpec("row")
    sharded = jax.shard_map(
        tailored(function) if serial else function,
        mesh=mesh,
        in_specs=(rows, PartitionSpec()),
        out_specs=rows,
        check_vma=False,
    )
    return sharded, NamedSharding(mesh, rows)


def _abstract(placement: Any, array: np.ndarray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=placement)


def _stacked(trees: Sequence[Any], leading: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda *parts: np.stack(parts).reshape(*leading, *np.shape(parts[0])), *trees)


def _packed(lanes: Sequence[Lane], shape: Shape | None) -> list[Lane]:
    if shape is None:
        return [jax.tree.map(np.asarray, lane) for lane in lanes]
    lanes = [*lanes, *[lanes[-1]] * (-len(lanes) % shape.lanes)]
    grid, packs = (shape.rows * shape.devices, shape.columns), []
    for at in range(0, len(lanes), shape.lanes):
        states, problems, seeds = zip(*lanes[at : at + shape.lanes], strict=True)
        data = _stacked(problems[:: shape.columns], grid[:1])
        packs.append(Lane(_stacked(states, grid), data, _stacked(seeds, grid)))
    return packs


def _by_lane(packs: Sequence[Any], shape: Shape | None, n_lanes: int) -> Any:
    """Results of all packs as NumPy arrays with one axis for the lanes."""

    def joined(*parts: Any) -> np.ndarray:
        if shape is None:
            return np.stack(parts)
        arrays = [np.asarray(part).reshape(shape.lanes, *part.shape[2:]) for part in parts]
        return (arrays[0] if len(arrays) == 1 else np.concatenate(arrays))[:n_lanes]

    return jax.tree.map(joined, *packs)


def _fetched(results: Sequence[Any], n_records: int, shape: Shape | None, n_lanes: int) -> Records:
    kept = (slice(None),) * (0 if shape is None else 2) + (slice(n_records),)
    return _by_lane(jax.tree.map(lambda array: np.asarray(array)[kept], results), shape, n_lanes)


class Runner:
    """Advances the lanes of data sets that share a setup, each with this many `chains`.

    Packs are sized from the compiler's account of their memory, and halved if a device runs out all the same.
    """

    def __init__(self, setup: Setup, lanes: Sequence[Lane], chains: int, packing: Packing) -> None:
        self.setup, self.chains, self.packing, self.count = setup, chains, packing, len(lanes)
        self.data = [lane._replace(state=None) for lane in lanes]  # type: ignore[arg-type]
        if packing.most is not None and not side_by_side():
            guess = _MEMORY_SHARE * device_memory() // (_STATE_COPIES * _bytes(lanes[0].state))
            packing.most = int(np.clip(guess, 1, packing.most))
        self._arrange(lanes)

    def _arrange(self, lanes: Sequence[Lane]) -> None:
        while True:
            self.shape = shape = self.packing.shape(self.chains)
            self.capacity, self.packs = _capacity(self.setup, shape), _packed(lanes, shape)
            chunk = chunk_function(self.setup, self.capacity)
            packed: tuple[Any, Any] = (chunk, None) if shape is None else _for_packs(chunk, shape)
            function, self.placement = packed
            identity = (self.setup.identity, "chunk", shape, self.capacity)
            like = jax.tree.map(partial(_abstract, self.placement), self.packs[0])
            try:
                self.program = compile_program(function, like, np.zeros(3, np.int32), identity=identity)
            except Exception as error:
                self._halve(error)
                continue
            if shape is None or shape.rows * shape.columns == 1:
                return
            if (excess := program_memory(self.program) / (_MEMORY_SHARE * device_memory())) <= 1:
                return
            self.packing.most = max(int(shape.rows * shape.columns / excess), 1)

    def _halve(self, error: Exception) -> None:
        if not is_exhaustion(error):
            raise error
        if self.shape is None or self.shape.rows * self.shape.columns == 1:
            raise SamplingError(
                "The device has too little memory for even one chain. Free some, or use fewer factors or a shorter "
                "series."
            ) from error
        self.packing.most = self.shape.rows * self.shape.columns // 2

    def _call(self, pack: Lane, counts: np.ndarray) -> tuple[Lane, Any]:
        placed = jax.device_put(pack, self.placement)
        state, records = jax.block_until_ready(self.program(placed, counts))
        if len(self.packs) == 1 or side_by_side():
            return placed._replace(state=state), records
        # The next pack needs the device's memory.
        return pack._replace(state=jax.device_get(state)), jax.device_get(records)

    def advance(self, records: int, thin: int, warmup: int) -> tuple[int, Callable[[], Records]]:
        """Run `thin` sweeps for each of up to `records` records. Returns their number and a function to fetch them."""
        while True:
            counts = np.array([min(records, self.capacity), thin, warmup], np.int32)
            call = partial(self._call, counts=counts)
            try:
                threaded = side_by_side() or (self.shape is None and backend.current().serial)
                packs, results = zip(*(in_threads if threaded else map)(call, self.packs), strict=True)
                break
            except Exception as error:
                self._halve(error)
            # No state has been replaced yet, so the same sweeps are made again in smaller packs.
            self._arrange(
                [lane._replace(state=state) for lane, state in zip(self.data, self.states(), strict=True)]
            )
        self.packs = list(packs)
        return int(counts[0]), partial(_fetched, results, counts[0], self.shape, self.count)

    def failures(self) -> np.ndarray:
        return _by_lane([pack.state.failure for pack in self.packs], self.shape, self.count)

    def states(self) -> list[ChainState]:
        leaves, structure = jax.tree.flatten(
            _by_lane([pack.state for pack in self.packs], self.shape, self.count)
        )
        return [
            jax.tree.unflatten(structure, [leaf[lane, ...].copy() for leaf in leaves])
            for lane in range(self.count)
        ]
