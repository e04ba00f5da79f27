"""The error that stops a launch."""


class LaunchError(RuntimeError):
    """A launch cannot start or go on. The message names the cause and the fix."""
