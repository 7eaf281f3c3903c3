"""Parameters' names, and finding a parameter by its name or its code."""

from collections.abc import Sequence
from dataclasses import dataclass

from pymcglm._errors import InputError, listing, unknown


@dataclass(frozen=True)
class Parameter:
    name: str
    response: str | None
    kind: str
    term: str
    code: str
    alias: str | None = None
    fixed: float | None = None  # the value at which it is held, if it is not estimated


def fixed_note(parameters: Sequence[Parameter]) -> list[str]:
    held = [f"{each.name} = {each.fixed:g}" for each in parameters if each.fixed is not None]
    return [f"Fixed, so neither estimated nor tested: {', '.join(held)}."] if held else []


class ParameterIndex:
    """Every way to name a parameter. A readable name wins over a code that is spelt alike."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.parameters = parameters
        self.positions: dict[str, list[int]] = {}
        names: dict[str, list[int]] = {}
        for position, parameter in enumerate(parameters):
            names.setdefault(parameter.name, []).append(position)
            for alias in dict.fromkeys(_aliases(parameter)):
                self.positions.setdefault(alias, []).append(position)
        self.positions |= names

    def find(self, name: str) -> int:
        if name not in self.positions:
            raise InputError(unknown("parameter", name, self.positions))
        positions = self.positions[name]
        if len(positions) > 1:
            meanings = listing(self.parameters[position].name for position in positions)
            raise InputError(f"'{name}' is ambiguous here. Write one of {meanings} instead.")
        return positions[0]


def _aliases(parameter: Parameter) -> list[str]:
    if parameter.response is None:
        return [parameter.code]
    prefix = f"{parameter.response}:"
    short = parameter.name.removeprefix(prefix)
    return [parameter.code, short, prefix + short, parameter.alias or short]
