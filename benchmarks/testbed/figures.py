"""A measured figure beside its goal."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median


@dataclass(frozen=True)
class Figure:
    measured: str
    goal: str | None = None
    met: bool = True

    def __str__(self) -> str:
        if self.goal is None:
            return self.measured
        return f"{self.measured} ({'goal' if self.met else 'MISSED'} {self.goal})"


def at_most(name: str, value: float, limit: float) -> Figure:
    return Figure(f"{name} {value:.3f}", f"<= {limit:g}", value <= limit)


def at_least(name: str, value: float, limit: float) -> Figure:
    return Figure(f"{name} {value:.1f}", f">= {limit:g}", value >= limit)


def near(name: str, value: float, goal: float, tolerance: float) -> Figure:
    met = abs(value - goal) <= tolerance * goal
    return Figure(f"{name} {value:.3f}", f"{goal:g} within {tolerance:.0%}", met)


def spread(
    name: str, values: Sequence[float], *, least: float | None = None, most: float | None = None
) -> Figure:
    """The median of several runs, and their range."""
    middle = median(values)
    text = f"{name} {middle:.3g} [{min(values):.3g} to {max(values):.3g}]"
    if least is not None:
        return Figure(text, f">= {least:g}", middle >= least)
    return Figure(text) if most is None else Figure(text, f"<= {most:g}", middle <= most)
