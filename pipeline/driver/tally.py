"""How far a launch has come, and how long the rest will take."""

import math
import time
from dataclasses import dataclass, field

from ..formatting import count, duration
from ..worker.news import Pulse
from ..worker.storing import Report


@dataclass
class _UnderWay:
    pulse: Pulse
    first: tuple[float, int]  # the time of its first pulse, and its calls then
    rate: float = 0.0  # calls a second


@dataclass
class Tally:
    total: int
    likely_evaluations: float  # of a run, until some have finished
    finished: int = 0
    failed: int = 0
    done: int = 0
    evaluations: int = 0
    at_level_limit: int = 0
    mostly_rejected: int = 0
    best_cost: float = math.inf
    _started: float = field(default_factory=time.monotonic)
    _under_way: dict[str, _UnderWay] = field(default_factory=dict)

    def add(self, report: Report) -> None:
        self.done += report.done
        self.evaluations += report.evaluations
        self.at_level_limit += report.at_level_limit
        self.mostly_rejected += report.mostly_rejected
        self.best_cost = min(self.best_cost, report.best_cost)

    def hear(self, task: str, pulse: Pulse) -> None:
        now, fresh, run = time.monotonic(), pulse.calls - pulse.replayed, self._under_way.get(task)
        if run is None or fresh < run.first[1] or not run.first[1]:
            run = self._under_way[task] = _UnderWay(pulse, (now, fresh))
        else:
            run.pulse, run.rate = pulse, (fresh - run.first[1]) / (now - run.first[0])
        self.best_cost = min(self.best_cost, pulse.best_cost)

    def forget(self, task: str) -> None:
        self._under_way.pop(task, None)

    @property
    def _length(self) -> float:
        """Of the average run."""
        return max(self.evaluations / self.done if self.done else self.likely_evaluations, 1)

    def _rest(self, pulse: Pulse) -> float:
        """A run that has outlasted the average is expected to go as far as its own settings say."""
        is_average = self.done and pulse.calls < self._length
        return max((self._length if is_average else pulse.likely_calls) - pulse.calls, 0)

    @property
    def completed(self) -> float:
        """In runs, with a share for each one under way."""
        pulses = [run.pulse for run in self._under_way.values()]
        shares = (pulse.calls / (pulse.calls + self._rest(pulse) + 1) for pulse in pulses)
        return min(self.finished + sum(shares), self.total)

    def seconds_left(self) -> float | None:
        """From the pace of the runs under way, if they tell it, or else of those finished."""
        rates = [run.rate for run in self._under_way.values() if run.rate]
        if not rates:
            seconds = time.monotonic() - self._started
            return seconds * (self.total / self.finished - 1) if self.finished else None
        pace, at_once = sum(rates) / len(rates), len(self._under_way)
        rests = [self._rest(run.pulse) for run in self._under_way.values()]
        waiting = max(self.total - self.finished - at_once, 0)
        shared = (sum(rests) + waiting * self._length) / at_once
        return max(shared, *rests, min(rests) + self._length * (waiting > 0)) / pace

    def line(self) -> str:
        parts = [f"{self.finished:,}/{self.total:,} runs"]
        if self._under_way:
            calls = self.evaluations + sum(run.pulse.calls for run in self._under_way.values())
            parts += [
                f"{len(self._under_way):,} under way",
                *[count(calls, "evaluation")] * (calls > 0),
            ]
        else:
            rate = self.finished / max(time.monotonic() - self._started, 1e-3)
            parts.append(f"{rate:,.0f} runs/s" if rate >= 10 else f"{rate:.2g} runs/s")
        if self.best_cost < math.inf:
            parts.append(f"best cost {self.best_cost:.6g}")
        if self.finished < self.total:
            left = self.seconds_left()
            guess = "" if self.done else " if runs are as long as planned"
            parts.append(
                "time left unknown" if left is None else f"about {duration(left)} left{guess}"
            )
        return ", ".join([*parts, f"{self.failed:,} failed"])
