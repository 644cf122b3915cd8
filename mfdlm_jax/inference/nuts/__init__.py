"""NUTS on the same density."""
