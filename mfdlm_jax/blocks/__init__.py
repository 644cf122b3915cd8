"""The blocks of a model. Each owns its NumPyro sites and, beside them, their Gibbs update."""

import sys

import numpyro.distributions


def _restore_submodules() -> None:
    """ArviZ 1 loads NumPyro lazily. Importing `numpyro.distributions` after it then runs that package twice.

    The second copy lacks its submodules as attributes, which `numpyro.factor` needs.
    """
    package = numpyro.distributions
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if parent == package.__name__ and not hasattr(package, child):
            setattr(package, child, module)


_restore_submodules()
