"""The errors that mdpopt raises on purpose."""


class MdpoptError(Exception):
    """Base of every deliberate error."""

    exit_code = 4


class ModelError(MdpoptError, ValueError):
    """The input is wrong. The message names the place and the cause."""

    exit_code = 2


class TooLargeError(ModelError):
    """The model is sound, but too large for the method or the memory allowed."""

    @property
    def cause(self) -> str:
        """The message's first sentence, without the advice."""
        return str(self).partition(". ")[0].removesuffix(".") + "."


class InfeasibleError(MdpoptError):
    """No policy meets the limits. The message names them, and what can be met."""

    exit_code = 3


class SolverError(MdpoptError, RuntimeError):
    """A solver failed, or its answer did not pass the check."""
