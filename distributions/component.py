"""What marginals, kernels and copulas share: immutable objects that hold tensors."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable

from circopula.distributions.ops import Tensor
from circopula.distributions.parameters import Domain


def as_float(value: Any) -> Tensor:
    """A 64-bit tensor. PyTensor alone would narrow a Python float or int when it can."""
    if isinstance(value, Variable):
        return value.astype("float64")
    if isinstance(value, list | tuple) and any(isinstance(item, Variable) for item in value):
        return pt.stack([as_float(item) for item in value])
    return pt.constant(np.asarray(value, dtype=float))


class Component:
    """Holds the `parameters` that a subclass declares as attributes of the same names."""

    parameters: ClassVar[dict[str, Domain]] = {}

    def __init__(self, *values: Tensor, **named: Tensor) -> None:
        given = dict(zip(self.parameters, values, strict=False)) | named
        if len(values) + len(named) != len(given) or given.keys() != self.parameters.keys():
            raise TypeError(f"{type(self).__name__} takes {', '.join(self.parameters)}.")
        for name, value in given.items():
            self._set_parameter(name, value, self.parameters[name])

    def _set_parameter(self, name: str, value: Tensor, domain: Domain) -> None:
        tensor = as_float(value)
        wrong = tensor.ndim < domain.core_ndim
        if wrong or (isinstance(tensor, Constant) and not np.all(domain.holds(tensor.data))):
            raise ValueError(
                f"{type(self).__name__}: {name} must be {domain.describe()}, not {value}."
            )
        self._set(**{name: tensor}, _domains=getattr(self, "_domains", {}) | {name: domain})

    def _set(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable: make a new one.")
        self._set(**{name: value})

    def __getattr__(self, name: str) -> Any:
        # Declared so that type checkers accept the parameters as attributes.
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in getattr(self, "_domains", {})}
        shown = (f"{name}={getattr(value, 'data', value)}" for name, value in values.items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def replace(self, **attributes: Any) -> Self:
        """A copy with some attributes changed."""
        changed = copy.copy(self)
        changed._set(**attributes)
        return changed

    def map_tensors(self, change: Callable[[Tensor], Tensor]) -> Self:
        """A copy with `change` applied to every tensor, in nested components too."""

        def visit(value: Any) -> Any:
            if isinstance(value, Component):
                return value.map_tensors(change)
            if type(value) in (tuple, list):
                return type(value)(map(visit, value))
            return change(value) if isinstance(value, Variable) else value

        return self.replace(**{name: visit(value) for name, value in vars(self).items()})

    def tensors(self) -> list[Tensor]:
        found: list[Tensor] = []
        self.map_tensors(found.append)
        return found

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        """A copy that holds these in place of `tensors()`."""
        supply = iter(tensors)
        return self.map_tensors(lambda _: next(supply))

    def parts(self) -> Iterator["Component"]:
        """This component and all those nested in it."""
        yield self
        for value in vars(self).values():
            for item in value if isinstance(value, tuple) else [value]:
                if isinstance(item, Component):
                    yield from item.parts()

    def declared(self) -> list[tuple[Tensor, Domain]]:
        """Every parameter with its domain."""
        return [
            (getattr(part, name), domain)
            for part in self.parts()
            for name, domain in getattr(part, "_domains", {}).items()
        ]

    def batches(self) -> list[Tensor]:
        """For every parameter, a tensor with the shape of its batch."""
        return [tensor[(..., *[0] * domain.core_ndim)] for tensor, domain in self.declared()]
