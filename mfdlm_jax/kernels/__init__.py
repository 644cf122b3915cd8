"""Pure JAX kernels: arrays and a key in, arrays out. They know no model and no file."""
