"""The errors that mdpopt raises on purpose."""


class MdpoptError(Exception):
    """Base of every deliberate error."""

    exit_code = 4

    @property
    def cause(self) -> str:
        """The message's first sentence, without the advice."""
        return str(self).partition(". ")[0].removesuffix(".") + "."


class ModelError(MdpoptError, ValueError):
    """The input is wrong. The message names the place and the cause."""

    exit_code = 2
    notices: tuple[str, ...] = ()
    """What was said before it, which may show the cause."""


class CallError(ModelError, TypeError):
    """The arguments do not fit the function."""


class NoSuchTableError(ModelError, KeyError):
    """A result has no table of that name."""

    __str__ = ModelError.__str__


class TooLargeError(ModelError):
    """The model is sound, but too large for the method or the memory allowed."""


class EndlessError(ModelError):
    """The total from the start is infinite, or has no limit."""


class InfeasibleError(MdpoptError):
    """No policy meets the limits. The message names them, and what can be met."""

    exit_code = 3


class SolverError(MdpoptError, RuntimeError):
    """A solver failed, or its answer did not pass the check."""


class PrecisionError(SolverError):
    """The numbers of the model lie too far apart for the method."""


class OutOfTimeError(SolverError):
    """The time limit ran out before there was an answer."""


class MdpoptWarning(UserWarning):
    """A notice that changes what an answer means, such as a cap that is exceeded."""
