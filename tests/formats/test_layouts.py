"""A known trace, written in a random layout, reads back correctly or gets a warning."""

import datetime
import re
from collections import Counter

import numpy as np
import pytest

from labrtn import InputError
from tests.formats.helpers import quality_codes, read

PREFIXES = {"": 1, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "n": 1e-9, "p": 1e-12}
STYLES = ["{} ({})", "{} [{}]", "{}({})", "{}/{}", "{}_{}", "{}_{}_", "{}..{}.", "{} in {}"]


class Layout:
    """A column is its name, its unit and its cells."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.count = count = int(random.integers(150, 500))
        self.times = self.pick([1e-4, 1e-3, 2.5e-3, 0.01, 0.02, 0.1, 0.5, 1.0]) * np.arange(count)
        states = np.cumsum(random.random(count) < random.uniform(0.03, 0.1)) % 2
        self.symbol = self.pick("AAAV")
        level = 10 ** random.uniform(*{"A": (-9, -4), "V": (-1, 0)}[self.symbol]) * self.pick([1, -1])
        step = 10 ** random.uniform(-2.3, -0.7)
        self.values = level * (1 + step * (states + self.noise() / random.uniform(6, 30)))

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def noise(self):
        return self.random.normal(size=self.count)

    def scaled(self, name, values, symbol, prefixes):
        """Leaving the unit out is fair if the numbers are in SI, or are so far from it that it shows."""
        prefix = self.pick(prefixes)
        values = values / PREFIXES[prefix]
        shows = {
            "s": np.all(np.round(values, 6) % 1 == 0),
            "A": abs(values[0]) > 0.2,
            "V": abs(values[0]) > 30,
        }
        is_bare = (not prefix or shows[symbol]) and self.random.random() < 0.2
        return name, "" if is_bare else prefix + symbol, [f"{value:.9g}" for value in values]

    def clock(self):
        start = datetime.datetime(2024, 3, 31, self.pick([0, 10, 23]), 59, 58, self.pick([0, 370_000]))
        when = [start + datetime.timedelta(seconds=seconds) for seconds in self.times]
        name = self.pick(["Time", "time", "t", "Timestamp", "Zeit", "Elapsed"])
        match self.random.integers(8):
            case 0:
                form = self.pick(
                    ["%H:%M:%S.%f", "%H:%M:%S:%f", "%Y-%m-%dT%H:%M:%S.%f", "%d/%m/%Y %H:%M:%S.%f"]
                )
                return [(name, "", [f"{moment:{form}}" for moment in when])]
            case 1:
                origin = self.pick([45382.4, 739342.9])
                return [(name, "", [f"{origin + seconds / 86400:.12f}" for seconds in self.times])]
            case 2:
                per_second = self.pick([1, 1e3, 1e6])
                return [(name, "", [f"{(1.7e9 + seconds) * per_second:.6f}" for seconds in self.times])]
            case 3:
                fractions = ("Fractional Seconds", "", [f"0.{moment:%f}" for moment in when])
                return [("Time", "", [f"{moment:%H:%M:%S}" for moment in when]), fractions]
            case 4:
                return [(name, "", [f"0 days 00:{s // 60:02.0f}:{s % 60:09.6f}" for s in self.times])]
        return [self.scaled(name, self.times, "s", ["", "", "m", "u", "µ"])]

    def signal(self):
        if self.symbol == "V":
            forced = 1e-6 * (1 + self.pick([0, 1e-5, 1e-4]) * self.noise())
            response = self.scaled(self.pick(["Voltage", "Vd", "Vg", "Vth"]), self.values, "V", ["", "m"])
            return [response, self.scaled(self.pick(["Current", "Id", "I"]), forced, "A", ["", "u"])]
        name = self.pick(["Id", "ID", "Current", "I", "Is", "DrainI", "Ids"])
        return [self.scaled(name, self.values, "A", list(PREFIXES))]

    def distractions(self):
        bias = 0.1 * (1 + self.pick([0, 1e-5, 1e-4]) * self.noise())
        choices = [
            ("Index", "", [str(k + 1) for k in range(self.count)]),
            ("Temperature", "°C", [f"{t:.2f}" for t in 25 + 0.01 * self.noise().cumsum()]),
            ("Status", "", ["OK"] * self.count),
            ("Range", "", ["1e-05"] * self.count),
            self.scaled("Ig", 1e-12 * (self.noise() + self.pick([0, 20])), "A", ["", "p"]),
            self.scaled("Vs", 1e-5 * self.noise(), "V", [""]),
            self.scaled(
                self.pick(["Voltage", "Vd", "Bias"]) if self.symbol == "A" else "Vb", bias, "V", ["", "m"]
            ),
        ]
        return [column for column in choices if self.random.random() < 0.35]

    def text(self):
        columns = [*self.clock(), *self.signal(), *self.distractions()]
        columns = [columns[k] for k in self.random.permutation(len(columns))]
        style = self.pick([*STYLES, None])
        lines = [[style.format(name, unit) if style and unit else name for name, unit, _ in columns]]
        lines += [[unit for _, unit, _ in columns]] * (not style)
        body = [list(row) for row in zip(*(cells for _, _, cells in columns), strict=True)]
        if self.random.random() < 0.2:
            lines = [["Device" if k == 0 else "", *line] for k, line in enumerate(lines)]
            total = [
                f"{sum(map(float, cells)):.6g}" if re.fullmatch(r"[-+.e\d]+", cells[0]) else ""
                for *_, cells in columns
            ]
            body = [*(["d1", *row] for row in body), [self.pick(["Total", "Sum"]), *total]]
        delimiter = self.pick([",", ",", ", ", ";", "\t", "|"])
        if delimiter in ";\t" and self.random.random() < 0.5:
            body = [[cell.replace(".", ",") for cell in row] for row in body]
        top = self.pick(
            [[], [], [["Wafer 7, RTN"], []], [["# made on Monday"]], [["Gain", "100"], ["NPLC", "1"]]]
        )
        bottom = self.pick([[], [], [["End of data"]], [[], ["# finished"]]])
        return "".join(delimiter.join(row) + "\n" for row in [*top, *lines, *body, *bottom])

    def is_right(self, traces):
        trace = traces[0]
        return (
            (len(traces), len(trace.values), trace.unit) == (1, self.count, self.symbol)
            and np.allclose(trace.values, self.values, rtol=1e-7, atol=0)
            and trace.times is not None
            and np.allclose(trace.times - trace.times[0], self.times, rtol=1e-6, atol=2e-5)
        )


def outcome(folder, seed):
    layout = Layout(seed)
    try:
        traces = read(folder, layout.text().encode(layout.pick(["utf-8", "utf-8-sig", "cp1252", "utf-16"])))
    except InputError as error:
        return "refused" if re.search("--(time|signal|dt)", str(error)) else "refused with no advice"
    if all(quality_codes(trace) or trace.times is None for trace in traces):
        return "right, with a warning" if layout.is_right(traces) else "wrong, with a warning"
    return "right" if layout.is_right(traces) else "silently wrong"


@pytest.mark.parametrize("first", [0, 100])
def test_a_random_layout_is_never_silently_wrong(tmp_path, first):
    outcomes = {seed: outcome(tmp_path, seed) for seed in range(first, first + 100)}
    assert not {
        seed: word for seed, word in outcomes.items() if word in ("silently wrong", "refused with no advice")
    }
    assert Counter(outcomes.values())["right"] >= 65  # a warning on every file must not pass
