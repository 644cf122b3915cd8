"""The exceptions and warnings of the package."""


class InputError(ValueError):
    """Data or settings that cannot be used. The message names the cause and the remedy."""


class SamplingError(RuntimeError):
    """A chain produced a value that is not finite. The message names the block and the sweep."""


class DataWarning(UserWarning):
    """The data were usable, but something in them deserves a look."""


class ConvergenceWarning(UserWarning):
    """The draws cannot yet be trusted to represent the posterior."""
