"""Simulators and checks that several tests share. They use NumPy and NumPyro's density, not the kernels."""
