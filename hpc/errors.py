"""What can go wrong around a run, as opposed to inside it."""


class SetupError(ValueError):
    """A launch, a folder or a setting that cannot work. The message gives the remedy."""


class RunError(RuntimeError):
    """A run failed for a reason that the message explains in full."""


class DiskFullError(RunError):
    """A write ran out of space or quota."""
