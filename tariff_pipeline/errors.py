"""Errors that a user can act on. Each has the exit status of the command line."""


class TariffError(Exception):
    """Shown to the user as it is, without a traceback."""

    exit_status = 1


class InputError(TariffError):
    """The review file or the data is wrong. The message names the file, line or key, and the remedy."""

    exit_status = 2


class CheckError(TariffError):
    """A check stopped the review."""

    exit_status = 3


class AwaitingApprovalError(CheckError):
    """All is in order, but the review asks that a person approve the tariff first."""
