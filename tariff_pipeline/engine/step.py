"""What the engine knows about a step."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Step:
    """A piece of work whose result is stored, and reused until something that went into it changes."""

    name: str
    description: str
    inputs: tuple[str, ...] = ()
    """The names of the steps whose results it reads."""
    settings: object = None
    """Anything that JSON can hold. A change reruns this step and all that follow it."""
    unshared_settings: object = None
    """A change reruns this step alone. The later steps that are affected list these among their own settings."""
    checks: tuple[str, ...] = ()
    """The names of the findings that only warn."""
    blocking_checks: tuple[str, ...] = ()
    """The names of the findings that stop all later steps."""
