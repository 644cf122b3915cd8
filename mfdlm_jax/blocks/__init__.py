"""The blocks of a model. Each owns its NumPyro sites and, beside them, their Gibbs update."""
