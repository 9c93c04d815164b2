"""What the screening model says of people who are not screened: the likelihood of made-up histories."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from msscreen._common import Floats
from msscreen.formula.blocks import Block, Layout
from msscreen.kernels import codes
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.likelihood import LogMasses, make_queries
from msscreen.panel.process import StateProcess
from msscreen.panel.sample import Sample
from msscreen.screening.likelihood import ScreeningLikelihood
from msscreen.screening.setup import ScreeningSetup
from msscreen.screening.stages.graph import in_stage
from msscreen.screening.stages.likelihood import StagedLikelihood

SHAPE = "progression.shape"  # among what is held off, it leaves an exponential sojourn of the same scale


def _endings(
    layout: Layout, setup: ScreeningSetup, designs: Mapping[str, Floats], times: Floats, endings: list[int]
) -> Callable[[Floats], Floats]:
    """A function that gives the log probability (cases, endings) of each ending at the last of a case's times."""
    count, length = times.shape
    sample = Sample.of_profiles(times, np.full(times.shape, codes.NO_TEST), designs, np.arange(count))
    first = sample.start[:-1, None]
    queries = make_queries(first, first + length - 1, np.array(endings), times[:, -1:])
    kind = StagedLikelihood if setup.on_a_graph else ScreeningLikelihood
    values = LogMasses(kind(layout, sample, replace(setup, interval_cancers=True)), queries)
    return lambda params: values(params).reshape(count, len(endings))


def off_once_ill(layout: Layout, off: Collection[str]) -> list[str]:
    """``death`` in ``off`` stops the healthy from dying. A rate that both states share still acts on the others."""
    shared = "preclinical_death" not in (*layout.blocks, *off)
    return [name for name in off if name != "death" or not shared]


def transition_function(
    layout: Layout, setup: ScreeningSetup, designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
) -> Callable[[Floats], Floats]:
    """Transition probabilities (cases, 4, 4). Whoever starts preclinical has just become so."""
    times = np.column_stack([start, start + t])
    endings = [codes.NO_TEST, codes.TRULY_PRECLINICAL, codes.CLINICAL_BY]
    setup = replace(setup, sojourn="exponential") if {"progression", SHAPE}.intersection(off) else setup
    off = [name for name in off if name != SHAPE]
    sources = []
    for source, (held, initial) in enumerate([(off, "healthy"), (off_once_ill(layout, off), "prevalence")]):
        own, kept = layout.without([*held, "prevalence"])
        own = Layout((own.blocks | {"prevalence": Block("prevalence", False, fixed=float(source))}).values())
        deaths = [own.blocks.get(name, own.blocks.get("death")) for name in ("death", "preclinical_death")]
        mortal = any(block and (block.design or block.fixed) for block in deaths[source:])
        sources.append((_endings(own, replace(setup, initial=initial), designs, times, endings), kept, mortal))

    def probabilities(params: Floats) -> Floats:
        result = np.tile(np.eye(4), (len(t), 1, 1))
        for source, (function, kept, mortal) in enumerate(sources):
            alive, ill, diagnosed = np.exp(function(params[kept])).T
            dead = np.maximum(1 - alive - diagnosed, 0.0) * mortal * (t > 0)
            result[:, source] = np.column_stack([np.maximum(alive - ill, 0.0) * (source == 0), ill, diagnosed, dead])
        return np.minimum(result, 1.0)

    return probabilities


def entry_logits(process: StateProcess[ScreeningSetup], cohort: LocalCohort, params: Floats) -> Floats:
    """The log odds of being preclinical at each subject's first row, before its test."""
    first = cohort.histories.first
    designs = {name: rows[number[first]] for name, (rows, number) in cohort.patterns.items()}
    burden = burden_function(process.layout, process.setup, designs, cohort.histories.time[first], None)
    result: Floats = special.logit(burden(params)[:, 0].clip(1e-12, 1 - 1e-12))
    return result


def undiagnosed_function(
    layout: Layout, setup: ScreeningSetup, designs: Mapping[str, Floats], since: Floats, ages: Floats
) -> Callable[[Floats], Floats]:
    """The log of how many are alive and undiagnosed at each age, for each one at ``since``, which may be later."""
    earlier = np.minimum(since, ages)
    before, after = (
        _endings(layout, setup, designs, np.column_stack([earlier, end]), [codes.NO_TEST])
        for end in (earlier, np.maximum(since, ages))
    )
    return lambda params: np.sign(ages - since) * (after(params) - before(params))[:, 0]


def burden_function(
    layout: Layout,
    setup: ScreeningSetup,
    designs: Mapping[str, Floats],
    ages: Floats,
    began: float | None,
    stage: int = -1,
) -> Callable[[Floats], Floats]:
    """Preclinical prevalence and clinical incidence (cases, 2), among those alive and undiagnosed at each age.

    The model's assumption at entry holds at ``began``, or else at the age itself. A ``stage`` of -1 is any.
    """
    times = np.column_stack([ages if began is None else np.full(len(ages), began), ages])
    endings = in_stage(np.array([codes.TRULY_PRECLINICAL, codes.CLINICAL]), stage)
    function = _endings(layout, setup, designs, times, [*endings, codes.NO_TEST])

    def burden(params: Floats) -> Floats:
        log_mass = function(params)
        result: Floats = np.exp(log_mass[:, :2] - log_mass[:, 2:])
        return result

    return burden
