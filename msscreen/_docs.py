"""Docstring text that several public calls share. A line of names, such as ``$at $alpha``, stands for their entries."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

Target = TypeVar("Target")

_SHARED = {
    "alpha": """alpha : float, default 0.05
        Intervals cover ``1 - alpha``.""",
    "at": """at : dict, Series, DataFrame or Average, optional
        Covariates as the data hold them, with a row for each person asked about; or ``ms.Average()``, for the mean
        over a population and its contrasts. By default, one person at the covariates' means.""",
    "at_one": """at : dict, Series or DataFrame, optional
        One person's covariates, as the data hold them. By default, their means.""",
    "ax": """ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.""",
    "axes": """matplotlib.axes.Axes
        The axes drawn on.""",
    "by": """by : column name, optional
        Puts each subject in a group, which gets rows of its own.""",
    "data": """data : DataFrame, optional
        New subjects, in the layout of the fitted data. By default, the fitted ones.""",
    "method": """method : {"profile", "wald"}, optional
        By default the limits follow the likelihood: they span every value that a likelihood-ratio test accepts.
        ``"profile"`` gives the same to more digits, and ``"wald"`` the delta method's. A posterior has quantiles.""",
    "missing": """missing : {"raise", "drop"}, default "raise"
        On a missing value that is needed, raise an error, or warn and go on: a row with no outcome is left out, and
        a history is kept up to its first missing covariate.""",
    "n_jobs": """n_jobs : int, optional
        How many joblib workers to use. ``joblib.parallel_config`` chooses where they run.""",
    "params": """params : array, Series or dict
        A value for each parameter. A Series or dict is matched by name.""",
    "rng": """rng : int, Generator or SeedSequence, optional
        The source of random numbers. The same seed gives the same answer.""",
    "since_onset": """since_onset : float, optional
        If sensitivity grows with the time since onset, that time. By default, the level that it tends to.""",
    "start": """start : float, optional
        The value of the time column from which to look ahead. It is needed if a rate varies with time.""",
    "table": """DataFrame
        The columns are ``estimate``, ``se``, ``lower`` and ``upper``.""",
}
_NAMES = re.compile(r"^( *)(\$\w+(?: \$\w+)*)$", re.MULTILINE)


def documented(own: Mapping[str, str] | None = None) -> Callable[[Target], Target]:
    """Fill in the docstring of a function, or those of a class and its methods. ``own`` holds further entries."""
    entries = {**_SHARED, **(own or {})}

    def entry(name: str) -> str:
        head, _, body = entries[name.removeprefix("$")].partition("\n")
        return f"{head}\n{textwrap.indent(textwrap.dedent(body), '    ')}"

    def expand(line: re.Match[str]) -> str:
        return textwrap.indent("\n".join(map(entry, line[2].split())), line[1])

    def fill(target: Any) -> Any:
        members = vars(target).values() if inspect.isclass(target) else ()
        functions = [getattr(member, "__func__", member) for member in members]
        for each in [target, *filter(inspect.isfunction, functions)]:
            if each.__doc__:
                each.__doc__ = _NAMES.sub(expand, each.__doc__)
        return target

    return fill
