"""Where the names in older releases' pickles now live. Such a pickle imports each by its old module."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any, Self

# By old module: its new one, and any name that went elsewhere. A module that still exists cannot be listed, so it must
# keep the names that pickles ask of it: programme.study has ``Outcome``, which it imports.
_MOVED: dict[str, tuple[str, dict[str, str]]] = {
    "data.schedule_counts": ("model_free.schedule_counts", {}),
    "kernels.convolution": ("convolution.likelihood", {}),
    "kernels.programme": (
        "programme.disease",
        {"Cohort": "programme.disease.Unscreened", "Schedule": "programme.disease.Timetable"},
    ),
    "models.cohort_simulation": ("screening.cohort_simulation", {}),
    "models.convolution": ("convolution.model", {}),
    "models.convolution_design": ("convolution.design", {}),
    "models.convolution_likelihood": ("convolution.likelihood", {}),
    "models.multistate": ("multistate.model", {}),
    "models.screening": ("screening.model", {}),
    "programme.convolved": ("convolution.source", {}),
    "programme.draws": ("_moved", {}),
    "programme.fits": ("screening.results", {"ConvolutionResults": "convolution.results.ConvolutionResults"}),
    "programme.fitted": ("screening.source", {}),
    "programme.stated_stages": ("programme.stated", {}),
    "results.bootstrap": ("panel.results.bootstrap", {}),
    "results.checks": ("panel.checks.pearson", {}),
    "results.comparison": ("base.comparison", {}),
    "results.convolution": ("base.comparison", {}),
    "results.exact_sensitivity": ("model_free.exact_sensitivity", {}),
    "results.multistate": ("multistate.results", {}),
    "results.profiles": ("base.covariate_values", {"Profiles": "base.covariate_values.People"}),
    "results.report": ("base.summary", {}),
    "results.saving": ("base.saving", {}),
    "results.selection": ("panel.results.selection", {}),
    "spec.baselines": ("formula.baselines", {}),
    "spec.blocks": ("formula.blocks", {}),
    "spec.design": ("formula.design", {}),
    "spec.formula": ("formula.formula", {}),
    "spec.graph": ("multistate.graph", {}),
    "spec.screening": ("screening.setup", {}),
}


class Reading(tuple[Any, ...]):
    """Part of what a natural history worked out from its fit. It is read, and then thrown away."""

    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls, fields)


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        home, elsewhere = _MOVED[self.__name__.removeprefix("msscreen.")]
        module, _, found = elsewhere.get(name, f"{home}.{name}").rpartition(".")
        return getattr(import_module(f"msscreen.{module}"), found)


def register() -> None:
    for old in _MOVED:
        sys.modules[f"msscreen.{old}"] = _OldModule(f"msscreen.{old}")
