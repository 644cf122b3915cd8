"""Times written as text."""

from collections.abc import Sequence

import pandas as pd


def parse_times(texts: Sequence[str], what: str) -> pd.Index:
    return pd.to_datetime(texts, format="ISO8601")
