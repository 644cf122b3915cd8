"""The only place that knows the back end: devices, threads, XLA's options and the cache of programs."""
