"""A fitted model and the questions it answers."""

from collections.abc import Mapping
from typing import Any

from mfdlm_jax.analysis.assessment import Assessment
from mfdlm_jax.analysis.contrast.summary import Contrasts
from mfdlm_jax.analysis.predictions import Predictions
from mfdlm_jax.data import Curves
from mfdlm_jax.errors import InputError
from mfdlm_jax.files import FilePath
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.model import specification
from mfdlm_jax.model.composition import MFDLM
from mfdlm_jax.posterior import storage


class Fit(Predictions, Assessment, Contrasts):
    """What `mf.fit` and `mf.load` return. `fit["name"]` gives the labelled draws of a variable."""

    def extend(self, draws: int, *, track: Mapping[str, Any] | None = None, progress: bool = True) -> "Fit":
        """A new fit with `draws` more draws in each chain: the same as if all had been asked for at once."""
        from mfdlm_jax.api.fitting import extend

        return extend(self, draws, self._track if track is None else track, progress)


def load(path: FilePath, model: MFDLM | None = None) -> Fit:
    """Read a stored fit. No code in the file is run; a model with blocks of your own must be passed as `model`."""
    groups = storage.read(path)
    try:
        texts = groups.pop("mfdlm")
        description, settings = (storage.text_from_dataset(texts, name) for name in ("model", "settings"))
        data = Curves.from_dataset(groups.pop("curves"))
        basis = storage.basis_from_dataset(groups.pop("basis"))
        fit = Fit(groups, data, Settings(**settings), basis, description)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Copy it again, or repeat the fit.") from None
    if model is not None:
        fit._model = model.resolve(data)
        if not specification.same_model(specification.encode(fit._model), description):
            raise InputError(
                f"The model given is not the one that {path} was fitted with. Pass that model, unchanged."
            )
    return fit
