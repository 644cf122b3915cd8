"""How much memory there is."""

import psutil


def available_memory() -> int:
    """Free memory, within the limit of a container if there is one."""
    free = psutil.virtual_memory().available
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(free, int(limit.read()))
    except (OSError, ValueError):
        return free
