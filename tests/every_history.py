"""All that could be seen of one subject at her planned visits, as rows with a weight.

An event at an exact time stands at each node of a quadrature rule, so the weighted probabilities add up to 1.
"""

from itertools import groupby, pairwise, product

import numpy as np

import msscreen as ms

CUTS = (52, 53.5)
DIAGNOSES = ("screen_detected", "clinical", "clinical_by")


def nodes(begin, end, count, cuts=CUTS):
    """Times and weights. They crowd towards the beginning, where a sojourn's density may be singular."""
    edges = [begin, *(cut for cut in cuts if begin < cut < end), end]
    points, weights = np.polynomial.legendre.leggauss(count)
    for low, high in pairwise(edges):
        root = (points + 1) / 2
        yield from zip(low + (high - low) * root**2, (high - low) * root * weights, strict=True)


def every_screening_history(options, visits, undated):
    """A diagnosis is in each stage in turn. A false one can only be in the first."""
    for rows, weight in _unstaged(options, visits, undated):
        stages = options.get("stages", [None]) if any(row["y"] in DIAGNOSES for row in rows) else [None]
        visit = {row["y"] for row in rows if row["time"] == rows[-1]["time"]}
        false = rows[-1]["time"] == rows[0]["time"] and options.get("initial") == "healthy"
        false |= options["sensitivity"] == ms.Fixed(1) and "negative" in visit
        for stage in stages[: 1 if false else None]:
            yield [row | {"stage": stage} for row in rows], weight


def _unstaged(options, visits, undated):
    cuts = np.arange(50, 55, 0.5) if isinstance(options.get("sojourn"), ms.Piecewise) else CUTS
    endings = ["clinical"][undated:] + ["death"] * ("death" in options)
    misses = options["sensitivity"] != ms.Fixed(1) or "sensitivity_growth" in options
    rows, ill = [], options.get("initial") != "healthy"
    for time, tests in groupby(visits, lambda row: row["time"]):
        tests = list(tests)
        if rows and options.get("interval_cancers", True):
            for (when, weight), event in product(nodes(rows[-1]["time"], time, 10, cuts), endings):
                yield [*rows, rows[-1] | {"time": when, "y": event}], weight
            if undated:
                yield [*rows, rows[-1] | {"time": time, "y": "clinical_by"}], 1.0
        ill = ill or bool(rows)
        for results in product(["negative", "screen_detected"], repeat=len(tests) * (tests[0]["y"] == "negative")):
            true_positive = ill and (misses or "negative" not in results)
            if "screen_detected" in results and (true_positive or "false_positive" in options):
                yield rows + [row | {"y": result} for row, result in zip(tests, results, strict=True)], 1.0
        rows = rows + tests
    yield rows, 1.0


class _Graph:
    def __init__(self, options):
        self.options, self.exact = options, set(options["exact"])
        self.moves, self.errors = (
            [tuple(map(int, pair.split("->"))) for pair in options.get(name, ())]
            for name in ("transitions", "misclassification")
        )

    def reach(self, states):
        further = states | {target for source, target in self.moves if source in states}
        return states if further == states else self.reach(further)

    def records(self, row, states):
        """Each record that could stand at a planned visit, with the true states that could give it."""
        censor = self.options["censor"]
        if row["y"] in censor:  # the planned code, or else that of all the other states
            found = {code: states & set(censor.get(code, ())) for code in (row["y"], 96)[: 1 + (row["y"] == 98)]}
        else:
            errors = [] if row["sure"] and "known" in self.options else self.errors
            found = {y: {each for each in states if each == y or (each, y) in errors} for y in censor[99]}
        return [(row | {"y": y}, truths) for y, truths in found.items() if truths]

    def watched(self, rows, state, visit, weight):
        """Every path of exact jumps up to a visit."""
        yield [*rows, visit | {"y": state}], {state}, weight
        for target in (target for source, target in self.moves if source == state):
            for when, share in nodes(rows[-1]["time"], visit["time"], 6):
                jumped = [*rows, rows[-1] | {"time": when, "y": target, "watched": True}]
                if target in self.exact:
                    yield jumped, set(), weight * share
                else:
                    yield from self.watched(jumped, target, visit, weight * share)

    def step(self, rows, states, visit, weight):
        """The ways from one visit to the next. No state is left if the history has ended."""
        if self.options.get("continuous") is True or (self.options.get("continuous") and visit["watched"]):
            yield from self.watched(rows, *states, visit, weight)
            return
        reached = self.reach(states)
        endings = [97] if 97 in self.options["censor"] and reached & self.exact else reached & self.exact
        for (when, share), y in product(nodes(rows[-1]["time"], visit["time"], 8), endings):
            yield [*rows, rows[-1] | {"time": when, "y": y, "watched": False}], set(), weight * share
        for row, truths in self.records(visit, reached - self.exact):
            yield [*rows, row], truths, weight


def every_graph_history(options, visits):
    """None under continuous observation, unless states are seen as they are and nobody can jump more than twice."""
    graph, initial = _Graph(options), options.get("initial")
    if options.get("continuous"):
        thrice = any(a[1] == b[0] and b[1] == c[0] for a, b, c in product(graph.moves, repeat=3))
        if thrice or graph.errors:
            return None
        visits = visits[:2]
    states = set(initial) if isinstance(initial, dict) else {1}
    if initial in ("birth", 46):
        states = graph.reach(states) & {source for source, _ in graph.moves}
    going, ended = [([row], truths, 1.0) for row, truths in graph.records(visits[0], states)], []
    for visit in visits[1:]:
        found = [each for rows, truths, weight in going for each in graph.step(rows, truths, visit, weight)]
        going = [each for each in found if each[1]]
        ended += [each for each in found if not each[1]]
    return [(rows, weight) for rows, _, weight in going + ended]


def with_every_value(family, histories):
    """The marker ``m`` takes each of its values on the first row, and is missing on the others."""
    grid = np.arange(-5, 5, 0.25)
    values, shares = {
        "normal": (grid, np.full(len(grid), 0.25)),
        "lognormal": (np.exp(grid), 0.25 * np.exp(grid)),
        "poisson": (range(25), np.ones(25)),
        "binomial": (range(3), np.ones(3)),
        "categorical": ("uvw", np.ones(3)),
    }[family]
    for ((first, *later), weight), (value, share) in product(histories, zip(values, shares, strict=True)):
        yield [first | {"m": value}, *(row | {"m": None} for row in later)], weight * share
