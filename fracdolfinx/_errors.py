"""The warnings that users can filter, and the errors that they can catch."""

from typing import Any


class AccuracyWarning(UserWarning):
    """A result may be less accurate than was asked for.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", fd.AccuracyWarning)  # a miss now raises
        ...     line = fd.forms.Transport(fd.meshes.interval(1.0, 200), diffusion=1.0)
        ...     problem = line.problem(u0=fd.PointMass([0.2]), order=0.8)
        ...     try:
        ...         problem.solve((1e-4, 1), method="krylov", modes=3)
        ...     except fd.AccuracyWarning:
        ...         print("three vectors are too few")
        three vectors are too few
    """


class InputWarning(UserWarning):
    """Some input was taken in a way that you may not expect, or has no effect.

    Example:
        >>> import warnings
        >>> line = fd.forms.Transport(fd.meshes.interval(1.0, 4), diffusion=1.0)
        >>> with warnings.catch_warnings(action="ignore", category=fd.InputWarning):
        ...     solution = line.problem(u0=1, order=1).solve((1, 2), petsc_options={"unread": 1})
    """


class FitWarning(UserWarning):
    """A fit has not converged, or a compared memory could not be fitted.

    Example:
        >>> import warnings
        >>> line = fd.forms.Transport(fd.meshes.interval(1.0, 20), diffusion=1.0)
        >>> problem = line.problem(u0=fd.PointMass([0.2]), order=0.8)
        >>> hurried = {"vary": {"order": (0.01, 0.01, 1)}, "starts": 1, "max_steps": 1}
        >>> with warnings.catch_warnings(action="ignore", category=fd.FitWarning):
        ...     fd.fitting.fit(problem, [0.1, 1], [0.48, 0.93], at=[1.0], **hurried).converged
        False
    """


KEPT_BEFORE = "; this error's solution has the times before it"


class SolveError(RuntimeError):
    """A linear solve, the search for modes, or a time step failed.

    Attributes:
        solution: If time steps have stopped, the solution up to then; else None.

    Example:
        >>> line = fd.forms.Transport(fd.meshes.interval(1.0, 200), diffusion=1.0)
        >>> problem = line.problem(u0=fd.PointMass([0.2]), order=0.8)
        >>> try:
        ...     problem.solve((0.1, 1), petsc_options={"pc_type": "none", "ksp_max_it": 2})
        ... except fd.SolveError:
        ...     print("two iterations are too few")
        two iterations are too few
    """

    solution: Any = None


class InputError(ValueError):
    """A mistake in what a user gave. Any other ValueError is a fault of this package."""


class InputTypeError(TypeError):
    """The same, for a value of the wrong type."""


# A path that the user gave leads to nothing that can be read.
UNREADABLE = (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError)
