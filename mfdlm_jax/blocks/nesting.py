"""A dynamics block inside another block, with a prefix before the names of its sites."""

from dataclasses import dataclass, replace
from typing import Any

from numpyro import handlers

from mfdlm_jax.blocks.base import Block, Parameter, Params
from mfdlm_jax.blocks.frame import Frame


@dataclass(frozen=True)
class Scope:
    """`axes` renames those of the inner block."""

    prefix: str
    axes: dict[str, str]

    def run(self, block: Block, frame: Frame) -> Any:
        return handlers.scope(block, self.prefix, "_")(frame)

    def outward(self, params: dict[str, Any]) -> dict[str, Any]:
        return {f"{self.prefix}_{name}": value for name, value in params.items()}

    def inward(self, params: Params) -> Params:
        start = f"{self.prefix}_"
        return {name.removeprefix(start): value for name, value in params.items() if name.startswith(start)}

    def layout(self, block: Block, frame: Frame, **changes: Any) -> dict[str, Parameter]:
        """The inner block's sites as the outer one declares them. It samples none of them itself."""
        renamed = {
            name: replace(
                site, dims=tuple(self.axes.get(dim, dim) for dim in site.dims), prior=None, **changes
            )
            for name, site in block.layout(frame).items()
        }
        return self.outward(renamed)
