"""A measured figure beside its goal."""

from dataclasses import dataclass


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
