"""Errors that a user can act on. Each has the exit status of the command line."""


class TariffError(Exception):
    """A fault whose message is for the user, and is shown without a traceback. The base of the other errors.

    Attributes
    ----------
    exit_status : int
        What the `tariff` command exits with: here 1.
    """

    exit_status = 1


class InputError(TariffError):
    """The review file or the data is wrong. The message names the file, line or key, and the remedy.

    Attributes
    ----------
    exit_status : int
        2.
    """

    exit_status = 2


class CheckError(TariffError):
    """A check stopped the review, and nothing was published.

    Attributes
    ----------
    exit_status : int
        3.
    """

    exit_status = 3


class AwaitingApprovalError(CheckError):
    """All is in order, but the review asks that a person approve the tariff first.

    Attributes
    ----------
    exit_status : int
        3, as for any check.
    """
