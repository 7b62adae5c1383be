"""The user's convergence rules and limits for marginal ML, which `iteration` applies."""

from dataclasses import dataclass, fields

from irtkit.support.errors import non_negative, whole_number


@dataclass(frozen=True, kw_only=True)
class Stopping:
    """Convergence rules and limits for `fit_mml`, named after those of PROC IRT.

    The iteration has converged as soon as any given rule holds. With none given, it goes on
    until the estimates are within about a thousandth of a standard error of the maximum.

    Parameters
    ----------
    abs_function, rel_function : float, optional
        The change in the objective, and that over its size (ABSFCONV, FCONV).
    abs_gradient : float, optional
        The largest element of the gradient (ABSGCONV).
    rel_gradient : float, optional
        g' H⁻¹ g over the size of the objective (GCONV).
    abs_parameter : float, optional
        The largest change in a parameter (ABSPCONV).
    max_iterations, max_evaluations : int, optional
        Limits on the iterations (MAXITER) and on the evaluations of the likelihood (MAXFUNC).
        The default is 1,000 iterations, or 5,000 for plain EM.
    max_m_steps : int
        Newton steps in each M-step of plain EM (MAXMITER).

    Examples
    --------
    >>> import irtkit as irt
    >>> rules = irt.Stopping(abs_parameter=1e-4, max_iterations=500)
    >>> irt.fit_mml(irt.datasets.lsat7(), optimizer="em", stopping=rules).converged
    True
    """

    abs_function: float | None = None
    rel_function: float | None = None
    abs_gradient: float | None = None
    rel_gradient: float | None = None
    abs_parameter: float | None = None
    max_iterations: int | None = None
    max_evaluations: int | None = None
    max_m_steps: int = 1

    def __post_init__(self) -> None:
        for field in fields(self):
            name = field.name
            value = getattr(self, name)
            if value is None and name != "max_m_steps":
                continue
            if name.startswith("max_"):
                whole_number(name, value, 1)
            else:
                non_negative(name, value)
