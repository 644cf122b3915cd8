"""`gibbs` beside NumPyro's, BlackJAX's and nutpie's NUTS."""

import json
from typing import Any

import mfdlm_jax as mf
from benchmarks import cases


def race(name: str, chains: int, warmup: int, draws: int, seconds: float) -> Any:
    """All get the same numbers of chains and transitions, and are judged by their worst loading or slope."""
    model, data = cases.case(name)
    variables = ["loadings", "gamma"] if model.dynamics.links_outcomes else ["loadings"]
    table = mf.compare_samplers(
        model, data, variables=variables, chains=chains, warmup=warmup, draws=draws, seconds=seconds
    )
    return json.loads(table.to_json(orient="index"))
