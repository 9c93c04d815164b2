"""The models' probabilities, computed slowly and plainly from their definitions, with none of the package's code.

A history is a list of dicts, each with ``time``, ``event`` or ``state``, and numeric covariates. Parameters are a dict
by name, and ``options`` are the keywords of ``from_formula``.
"""

import math
from itertools import pairwise, product

import numpy as np
from scipy import integrate, interpolate, linalg, optimize, special, stats

import msscreen as ms

TESTS = ("negative", "screen_detected")

# The survival function and the density of each sojourn family at scale 1. scipy.stats is too slow inside quad.
FAMILIES = {
    "exponential": (lambda u, k: math.exp(-u), lambda u, k: math.exp(-u)),
    "weibull": (lambda u, k: math.exp(-(u**k)), lambda u, k: k * u ** (k - 1) * math.exp(-(u**k))),
    "gamma": (lambda u, k: special.gammaincc(k, u), lambda u, k: math.exp((k - 1) * math.log(u) - u - math.lgamma(k))),
    "lognormal": (
        lambda u, k: math.erfc(math.log(u) / k / 2**0.5) / 2,
        lambda u, k: math.exp(-((math.log(u) / k) ** 2) / 2) / (u * k * math.sqrt(2 * math.pi)),
    ),
    "loglogistic": (lambda u, k: 1 / (1 + u**k), lambda u, k: k * u ** (k - 1) / (1 + u**k) ** 2),
}


def quad(function, begin, end):
    return integrate.quad(function, begin, end, epsabs=0, epsrel=1e-10, limit=200, full_output=True)[0]


def natural_spline(knots, values):
    """The natural cubic spline through these points, from the truncated power basis."""

    def basis(t):
        cubes = [(max(t - knot, 0) ** 3 - max(t - knots[-1], 0) ** 3) / (knots[-1] - knot) for knot in knots[:-1]]
        return [1.0, t, *(cube - cubes[-1] for cube in cubes[:-1])]

    weights = np.linalg.solve([basis(knot) for knot in knots], values).tolist()
    return lambda t: sum(weight * each for weight, each in zip(weights, basis(t), strict=True))


def curve(baseline, shape):
    """A baseline's height and an antiderivative, as functions of time. ``shape`` looks a parameter up."""
    if baseline is None:
        return (lambda t: 1.0), (lambda t: t)
    if isinstance(baseline, ms.AgePower):
        power = shape("power") if baseline.power is None else baseline.power
        return (lambda t: t**power), (lambda t: t ** (power + 1) / (power + 1))
    if isinstance(baseline, ms.Gompertz):
        slope = shape("slope")
        return (lambda t: math.exp(slope * t)), (lambda t: math.exp(slope * t) / slope)
    if isinstance(baseline, ms.LogNormal):
        (survival, density), median, sigma = FAMILIES["lognormal"], math.exp(shape("mu")), shape("sigma")
        return (
            lambda t: density(t / median, sigma) / median if t > 0 else 0.0,
            lambda t: 1 - survival(t / median, sigma) if t > 0 else 0.0,
        )
    if isinstance(baseline, ms.Piecewise):
        ratios = [1.0, *(math.exp(shape(f"log_ratio[{cut:g}]")) for cut in baseline.cuts)]
        steps = list(zip(baseline.cuts, np.diff(ratios).tolist(), strict=True))
        return (
            lambda t: 1 + sum(step for cut, step in steps if t >= cut),
            lambda t: t + sum(step * (t - cut) for cut, step in steps if t >= cut),
        )
    spline = natural_spline(baseline.knots, [0, *(shape(f"spline[{k}]") for k in range(1, len(baseline.knots)))])
    times = np.linspace(0, 80, 801)
    heights = [math.exp(spline(t)) for t in times.tolist()]
    area = interpolate.CubicSpline(times, heights).antiderivative()  # knots on this grid, so right to about 1e-9
    return (lambda t: math.exp(spline(t))), (lambda t: float(area(t)))


class Blocks:
    """Each block's rate or probability on a row."""

    def __init__(self, params, settings, baselines):
        self.params, self.settings, baselines = dict(params), settings, baselines or {}
        self.curves = {
            block: curve(baseline, lambda name, block=block: self.params[f"{block}.{name}"])
            for block, baseline in baselines.items()
        }
        self.breaks = sorted(
            {at for each in baselines.values() for at in getattr(each, "cuts", None) or getattr(each, "knots", ())}
        )

    def fixed(self, block):
        """The value of a block with no coefficients, which is 0 if the model lacks it; otherwise None."""
        if any(name.startswith(f"{block}[") for name in self.params):
            return None
        setting = self.settings.get(block) or 0.0
        return getattr(setting, "value", setting)

    def ratio(self, block, row):
        row, prefix = {**row, "Intercept": 1.0}, f"{block}["
        terms = [b * row[name[len(prefix) : -1]] for name, b in self.params.items() if name.startswith(prefix)]
        return math.exp(sum(terms)) if terms else self.fixed(block)

    def chance(self, block, row):
        return 1 / (1 + 1 / self.ratio(block, row)) if self.fixed(block) is None else self.fixed(block)

    def hazard(self, block, row):
        """The intensity as a function of time, and its integral as a function of two times."""
        rate, (height, area) = self.ratio(block, row), self.curves.get(block) or curve(None, None)
        return (lambda t: rate * height(t)), (lambda begin, end: rate * (area(end) - area(begin)))

    def stretches(self, begin, end, kinks=()):
        inside = sorted(at for at in {*self.breaks, *kinks} if begin < at < end)
        return pairwise([begin, *inside, end]) if end > begin else []

    def generator(self, size, moves):
        """The intensity matrix as a function of time, from (source, target, block, row, share)."""
        hazards = [(source, target, self.hazard(block, row)[0], share) for source, target, block, row, share in moves]

        def matrix(t):
            result = np.zeros((size, size))
            for source, target, hazard, share in hazards:
                result[source, target] += (rate := share * hazard(t))
                result[source, source] -= rate
            return result

        return matrix

    def flow(self, generator, begin, end):
        """The transition matrix between two times."""
        if not self.curves:
            # Out of triangular form, where expm's short cut loses digits if two rates are nearly equal.
            swap = np.ix_(*[[1, 0, *range(2, len(generator(begin)))]] * 2)
            return linalg.expm(generator(begin)[swap] * (end - begin))[swap]
        result = np.eye(size := len(generator(end)))
        for left, right in self.stretches(begin, end):
            inner = np.nextafter([left + 1e-300, right], [right, left]).tolist()

            def slope(t, flat, inner=inner):
                return (flat.reshape(size, size) @ generator(min(max(t, inner[0]), inner[1]))).ravel()

            solved = integrate.solve_ivp(slope, (left, right), result.ravel(), "DOP853", rtol=1e-10, atol=1e-14)
            result = solved.y[:, -1].reshape(size, size)
        return result


def sum_over_paths(start, steps, emissions):
    """The total probability of every sequence of hidden states."""
    total = 0.0
    for path in product(*(np.flatnonzero(emission) for emission in emissions)):
        moves = (step[pair] for step, pair in zip(steps, pairwise(path), strict=True))
        records = (emission[state] for emission, state in zip(emissions, path, strict=True))
        total += start[path[0]] * math.prod(moves) * math.prod(records)
    return total


class Screening(Blocks):
    """What the two ways to compute the screening model share. Each has ``joint``, before any conditioning."""

    def __init__(self, params, options):
        super().__init__(params, options, options.get("baseline"))
        self.late_death = "preclinical_death" if "preclinical_death" in options else "death"
        self.initial = "prevalence" if "prevalence" in options else options["initial"]
        self.initial = 0.0 if self.initial == "birth" else self.initial

    def probability(self, rows):
        def given_undiagnosed(rows, at):
            return self.joint(rows) / self.joint([*rows[:at], {**rows[at], "event": "no_test"}])

        if self.settings.get("interval_cancers", True):
            return given_undiagnosed(rows, 0)
        return math.prod(given_undiagnosed(rows[: at + 1], at) for at, row in enumerate(rows) if row["event"] in TESTS)

    @staticmethod
    def result(row, positive):
        return {"negative": 1 - positive, "screen_detected": positive}.get(row["event"], 1.0)


class ScreeningPaths(Screening):
    """An exponential sojourn, as a Markov chain: healthy, preclinical, indolent, clinical, dead."""

    def intensities(self, row):
        share = self.chance("indolent", row)
        moves = [(0, 1, "onset", row, 1 - share), (0, 2, "onset", row, share), (1, 3, "progression", row, 1)]
        deaths = [(0, 4, "death", row, 1), (1, 4, self.late_death, row, 1), (2, 4, self.late_death, row, 1)]
        return self.generator(5, moves + deaths)

    def entry(self, row):
        if self.initial in ("healthy", "prevalence"):
            share = self.chance("prevalence", row)
            return np.array([1 - share, share, 0, 0, 0])
        if self.initial == "steady_state":
            values, vectors = linalg.eig(self.intensities(row)(row["time"])[:2, :2].T)
            return np.append(np.abs(vectors[:, values.real.argmax()]), [0, 0, 0])
        return self.flow(self.intensities(row), self.initial, row["time"])[0]

    def joint(self, rows):
        steps = [self.flow(self.intensities(a), a["time"], b["time"]) for a, b in pairwise(rows)]
        emissions = []
        for row in rows:
            healthy, ill = (self.result(row, self.chance(block, row)) for block in ("false_positive", "sensitivity"))
            emissions.append([healthy, ill, ill, 0, 0])
        if (ending := rows[-1]["event"]) in ("clinical", "death"):
            hazards = self.intensities(rows[-2])(rows[-1]["time"])
            emissions[-1] = [*hazards[:3, 3 if ending == "clinical" else 4], 0, 0]
        elif ending == "clinical_by":
            emissions[-1] = [0, 0, 0, 1, 0]
        return sum_over_paths(self.entry(rows[0]), steps, emissions)


class StagedPaths(Screening):
    """The states are healthy, each stage, indolent, clinical in each stage, and dead."""

    def __init__(self, params, options):
        settings, self.stages = dict(options), options["stages"]
        for kind in ("advance", "progression", "sensitivity", "prevalence"):
            names = (
                [f"{a}->{b}" for a, b in pairwise(self.stages)]
                if kind == "advance"
                else [f"{kind} {stage}" for stage in self.stages]
            )
            for name, stage in zip(names, self.stages, strict=False):
                settings[name] = options[kind][stage] if isinstance(options.get(kind), dict) else options.get(kind)
        super().__init__(params, settings)
        self.living, self.size = len(self.stages) + 2, 2 * len(self.stages) + 3

    def intensities(self, row):
        share, last = self.chance("indolent", row), self.size - 1
        moves = [(0, 1, "onset", row, 1 - share), (0, self.living - 1, "onset", row, share), (0, last, "death", row, 1)]
        moves += [(k, k + 1, f"{a}->{b}", row, 1) for k, (a, b) in enumerate(pairwise(self.stages), 1)]
        moves += [(k + 1, self.living + k, f"progression {stage}", row, 1) for k, stage in enumerate(self.stages)]
        return self.generator(self.size, moves + [(k, last, self.late_death, row, 1) for k in range(1, self.living)])

    def entry(self, row):
        start, chain = np.eye(self.size)[0], self.living - 1
        if self.initial == "prevalence":
            names = [f"prevalence {stage}" for stage in self.stages]
            fixed = np.array([0.0, *(self.fixed(name) or 0.0 for name in names)])
            odds = np.array([1.0, *(self.ratio(name, row) * (self.fixed(name) is None) for name in names)])
            start[:chain] = fixed + (1 - fixed.sum()) * odds / odds.sum()
        elif self.initial == "steady_state":
            values, vectors = linalg.eig(self.intensities(row)(row["time"])[:chain, :chain].T)
            start[:chain] = np.abs(vectors[:, values.real.argmax()])
        elif self.initial != "healthy":
            start = self.flow(self.intensities(row), self.initial, row["time"])[0]
        return start

    def emission(self, row, before):
        fits = np.array([row.get("stage") in (None, stage) for stage in self.stages])
        if row["event"] in ("clinical", "clinical_by", "death"):
            return np.r_[np.zeros(self.living), fits * (row["event"] != "death"), row["event"] == "death"]
        names = ["false_positive", *(f"sensitivity {stage}" for stage in (*self.stages, self.stages[0]))]
        chances = [self.chance(name, row) for name in names]
        if "test_dependence" in self.settings and before and before["time"] == row["time"] and before["event"] in TESTS:
            chances[1:] = [self.second(before, row, name) for name in names[1:]]
        seen = np.array([self.result(row, chance) for chance in chances])
        seen *= np.r_[fits[0], fits, fits[0]] if row["event"] == "screen_detected" else 1
        return np.r_[seen, np.zeros(len(fits) + 1)]

    def second(self, before, row, name):
        """The sensitivity given the first test's result, from the table with these margins and this odds ratio."""
        a, b, ratio = self.chance(name, before), self.chance(name, row), self.ratio("test_dependence", row)
        both = optimize.brentq(lambda p: p * (1 - a - b + p) - ratio * (a - p) * (b - p), max(a + b - 1, 0), min(a, b))
        return both / a if before["event"] == "screen_detected" else (b - both) / (1 - a)

    def joint(self, rows, held=(None, None)):
        """``held`` is a row, and the states that she is in there."""
        mass = self.entry(rows[0])
        for at, (before, row) in enumerate(pairwise([None, *rows])):
            if before:
                mass = mass @ self.flow(self.intensities(before), before["time"], row["time"])
            if row["event"] in ("clinical", "death"):
                mass = mass[: self.living] @ self.intensities(before)(row["time"])[: self.living]
            mass = mass * self.emission(row, before) * (np.isin(range(self.size), held[1]) if at == held[0] else 1)
        return mass.sum()


class ScreeningIntegral(Screening):
    """Any sojourn, by integrating over the time of onset."""

    run_in = 400.0

    @property
    def cuts(self):
        return getattr(self.settings.get("sojourn"), "cuts", ())

    def joint(self, rows):
        if rows[-1]["event"] != "clinical_by":
            return self.dated(rows)

        def density(roots, begin, end):
            times = begin + (end - begin) * roots**4
            each = [self.dated([*rows[:-1], {"time": time, "event": "clinical"}]) for time in times.tolist()]
            return np.array(each) * 4 * roots**3 * (end - begin)

        kinks = [time + cut for time in (*self.breaks, *(row["time"] for row in rows)) for cut in self.cuts]
        stretches = self.stretches(rows[-2]["time"], rows[-1]["time"], kinks)
        return sum(integrate.fixed_quad(density, 0, 1, ends, n=20)[0] for ends in stretches)

    def dated(self, rows):
        entry, now, ending = rows[0]["time"], rows[-1]["time"], rows[-1]["event"]
        origin = {"healthy": entry, "steady_state": entry - self.run_in}.get(self.initial, self.initial)
        spans = list(pairwise([origin, *(row["time"] for row in rows)]))
        holding = [rows[0], *rows[:-1]]
        onset, progression, death, late = (
            [self.hazard(block, row) for row in holding] for block in ("onset", "progression", "death", self.late_death)
        )
        family = self.settings.get("sojourn", "exponential")
        survival, density = FAMILIES["exponential" if self.cuts else family]
        height, area = curve(family if self.cuts else None, lambda name: self.params[f"progression.{name}"])
        shape, half_time = self.params.get("progression.shape"), self.params.get("sensitivity.half_time", 0.0)
        tests = [(at, row, self.chance("sensitivity", row)) for at, row in enumerate(rows) if row["event"] in TESTS]

        def later(hazards, step):
            return sum(hazards[each][1](*spans[each]) for each in range(step + 1, len(rows)))

        def onset_in(step, left, right):
            (begin, end), indolent = spans[step], self.chance("indolent", holding[step])
            later_progression, later_death = later(progression, step), later(late, step)
            speed = None if "progression" in self.curves else progression[step][0](end)

            def integrand(back):  # counted backwards, so that a sojourn near 0 keeps its digits
                began, ill = right - back, end - right + back
                used = later_progression + (progression[step][1](began, end) if speed is None else speed * ill)
                if self.cuts:
                    since = [area(max(time - began, 0.0)) for time in (origin, *(row["time"] for row in rows))]
                    used = sum(
                        rate(now) * (b - a) for (rate, _), (a, b) in zip(progression, pairwise(since), strict=True)
                    )
                if ending == "clinical":
                    value = (1 - indolent) * density(used, shape) * progression[-1][0](now) * height(now - began)
                else:
                    value = indolent + (1 - indolent) * survival(used, shape)
                for at, row, top in tests:
                    if at >= step:
                        value *= self.result(row, top / (1 + half_time / (row["time"] - end + ill)))
                escaped = onset[step][1](begin, began) + death[step][1](begin, began) + late[step][1](began, end)
                return value * onset[step][0](began) * math.exp(-escaped - later_death)

            near = min(right - left, 10.0)
            mass = quad(integrand, 0, near) + quad(integrand, near, right - left)
            return mass * (late[-1][0](now) if ending == "death" else 1)

        total, healthy, kinks = 0.0, 1.0, [row["time"] - cut for row in rows for cut in self.cuts]
        for step, (span, row) in enumerate(zip(spans, rows, strict=True)):
            total += healthy * sum(onset_in(step, *ends) for ends in self.stretches(*span, kinks))
            healthy *= math.exp(-onset[step][1](*span) - death[step][1](*span))
            healthy *= self.result(row, self.chance("false_positive", row) if row["event"] in TESTS else 0)
        return total + healthy * {"clinical": 0.0, "death": death[-1][0](now)}.get(ending, 1.0)


class GraphPaths(Blocks):
    """The multi-state model, on the states 1, 2, ..."""

    def __init__(self, params, options):
        def settings(name, prefix):
            given = options.get(name) or {}
            return {prefix + key: given[key] if isinstance(given, dict) else None for key in given}

        self.options, self.moves = options, settings("transitions", "")
        self.errors, self.initial = settings("misclassification", "recorded "), options.get("initial")
        self.shares = {f"initial {k}": v for k, v in self.initial.items()} if isinstance(self.initial, dict) else {}
        super().__init__(params, self.moves | self.errors | self.shares, options.get("baseline"))
        self.size = max(max(self.ends(block)) for block in self.moves) + 1
        self.source = self.ends(next(iter(self.moves)))[0]

    @staticmethod
    def ends(block):
        return [int(state) - 1 for state in block.split()[-1].split("->")]

    def intensities(self, row):
        return self.generator(self.size, [(*self.ends(block), block, row, 1) for block in self.moves])

    def multinomial(self, usual, blocks, row):
        """Fixed probabilities come off the top, and the others share the rest by their odds against ``usual``."""
        fixed, odds = np.zeros(self.size), np.eye(self.size)[usual]
        for block in blocks:
            if (state := self.ends(block)[-1]) != usual:
                (odds if self.fixed(block) is None else fixed)[state] = self.ratio(block, row)
        return fixed + (1 - fixed.sum()) * odds / odds.sum()

    def emission(self, row):
        if row["state"] in self.options.get("censor", {}):
            return np.isin(np.arange(self.size) + 1, self.options["censor"][row["state"]]) * 1.0
        if row.get(self.options.get("known")):
            return np.eye(self.size)[row["state"] - 1]
        by_truth = [[block for block in self.errors if self.ends(block)[0] == truth] for truth in range(self.size)]
        return np.array([self.multinomial(*each, row)[row["state"] - 1] for each in enumerate(by_truth)])

    def entry(self, row):
        if self.initial is None and not self.errors:
            return np.eye(self.size)[row["state"] - 1]
        if self.initial is None or self.shares:
            return self.multinomial(self.source, self.shares, row)
        generator = self.intensities(row)
        alive = self.flow(generator, 0 if self.initial == "birth" else self.initial, row["time"])[self.source]
        alive = alive * (np.diag(generator(row["time"])) < 0)
        return alive / alive.sum()

    def step(self, before, row):
        generator, continuous = self.intensities(before), self.options.get("continuous")
        now = generator(row["time"])
        jumps = now - np.diag(np.diag(now))
        if continuous is True or row.get(continuous):
            stays = self.flow(lambda t: np.diag(np.diag(generator(t))), before["time"], row["time"])
            return stays @ (jumps + np.eye(self.size))
        flow = self.flow(generator, before["time"], row["time"])
        return flow @ jumps if row["state"] in self.options.get("exact", ()) else flow

    def probability(self, rows):
        steps = [self.step(*pair) for pair in pairwise(rows)]
        return sum_over_paths(self.entry(rows[0]), steps, [self.emission(row) for row in rows])


def assert_frequencies(counts, trials, chances):
    """Each count is one that a binomial draw gives more than once in 10,000 times."""
    counts, trials = np.asarray(counts), np.asarray(trials)
    chances = np.clip(chances, 0, 1)
    tail = np.minimum(stats.binom.cdf(counts, trials, chances), stats.binom.sf(counts - 1, trials, chances))
    assert tail.min() > 5e-5, f"counted {counts}, expected {np.round(trials * chances, 1)}"
