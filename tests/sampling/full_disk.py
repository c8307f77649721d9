import resource
from contextlib import contextmanager


@contextmanager
def room_for(size):
    """Have the kernel refuse to let any file of this process grow past ``size`` bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
