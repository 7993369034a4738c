"""What marginals, kernels and copulas share: immutable objects that hold tensors."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from inspect import Parameter, Signature, get_annotations, signature
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Constant, Op, Variable

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.parameters import Domain

type Numbers = ArrayLike | Variable


def as_float(value: Numbers) -> Tensor:
    """Return a 64-bit tensor. PyTensor alone would narrow a Python float or int when it can."""
    if isinstance(value, Variable):
        return value.astype("float64")
    if isinstance(value, list | tuple) and any(isinstance(item, Variable) for item in value):
        return pt.stack([as_float(item) for item in value])
    return pt.constant(np.array(value, dtype=float))  # a copy, which the caller cannot change


def op_of(value: object) -> Op | None:
    """Return the operation that made a tensor, or None for anything else."""
    return value.owner.op if isinstance(value, Variable) and value.owner else None


class Component:
    """Holds each of the `parameters` that a subclass declares in an attribute of the same name.

    An attribute can be assigned once only. A parameter's last `domain.core_ndim` axes, its core,
    make up one value, as the two of a correlation matrix do. Any axes before them are its batch.
    """

    parameters: ClassVar[dict[str, Domain]] = {}
    _domains: Mapping[str, Domain] = {}
    """The parameters that this instance holds, including optional ones such as a nugget."""
    __signature__: ClassVar[Signature | None]

    def __init_subclass__(cls) -> None:
        """Show the `parameters` in `help()`, in place of our constructors' *values and **named."""
        super().__init_subclass__()
        shown: list[Parameter] = []
        for argument in list(signature(cls.__init__).parameters.values())[1:]:
            if argument.kind is Parameter.VAR_POSITIONAL:
                kind = Parameter.POSITIONAL_OR_KEYWORD
                shown += [Parameter(name, kind, annotation=Tensor) for name in cls.parameters]
            elif argument.kind is not Parameter.VAR_KEYWORD:
                shown.append(argument)
        cls.__signature__ = None
        if cls.__init__.__module__.startswith("circopula."):
            with suppress(ValueError):  # a parameter's name need not be a valid argument's
                cls.__signature__ = Signature(shown)

    def __init__(self, *values: Tensor, **named: Tensor) -> None:
        by_name = dict(zip(self.parameters, values, strict=False)) | named
        has_surplus = len(values) + len(named) != len(by_name)  # too many, or one given twice
        if has_surplus or by_name.keys() != self.parameters.keys():
            raise TypeError(f"{type(self).__name__} takes {', '.join(self.parameters)}.")
        for name, value in by_name.items():
            self._set_parameter(name, value, self.parameters[name])

    def _set_parameter(self, name: str, value: Tensor, domain: Domain) -> None:
        """Store a parameter, after checking its axes and, if it is a constant, its values."""
        tensor = as_float(value)
        too_few_axes = tensor.ndim < domain.core_ndim
        if too_few_axes or (isinstance(tensor, Constant) and not np.all(domain.holds(tensor.data))):
            raise ValueError(
                f"{type(self).__name__}: {name} must be {domain.describe()}, not {value}."
            )
        self._set(**{name: tensor}, _domains={**self._domains, name: domain})

    def _set(self, **attributes: object) -> None:
        """Set attributes, past the guard against changing them."""
        vars(self).update(attributes)

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable: make a new one.")
        self._set(**{name: value})

    def __getattr__(self, name: str) -> Any:
        # Declared so that type checkers accept the parameters as attributes.
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    def __repr__(self) -> str:
        shown = []
        for name in self._domains:
            tensor = getattr(self, name)
            shown.append(f"{name}={tensor.data if isinstance(tensor, Constant) else tensor}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def replace(self, **attributes: object) -> Self:
        """Return a copy with some attributes changed. The new values are not checked."""
        changed = copy.copy(self)
        changed._set(**attributes)
        return changed

    def map_tensors(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Return a copy with `change` applied to every tensor, in nested components too."""

        def visit(value: object) -> object:
            if isinstance(value, Component):
                return value.map_tensors(change)
            if type(value) is tuple or type(value) is list:
                return type(value)(map(visit, value))
            return change(value) if isinstance(value, Variable) else value

        return self.replace(**{name: visit(value) for name, value in vars(self).items()})

    def tensors(self) -> list[Tensor]:
        """Return every tensor held, in nested components too, always in the same order."""
        tensors: list[Tensor] = []
        self.map_tensors(tensors.append)
        return tensors

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        """Return a copy that holds these in place of `tensors()`."""
        supply = iter(tensors)
        return self.map_tensors(lambda _: next(supply))

    def parts(self) -> Iterator["Component"]:
        """Yield this component and all those nested in it."""
        yield self
        for value in vars(self).values():
            for item in value if isinstance(value, tuple) else [value]:
                if isinstance(item, Component):
                    yield from item.parts()

    def declared(self) -> list[tuple[Tensor, Domain]]:
        """Return every parameter with its domain, in nested components too."""
        return [
            (getattr(part, name), domain)
            for part in self.parts()
            for name, domain in part._domains.items()
        ]

    def batches(self) -> list[Tensor]:
        """Return each parameter without its core axes, so that its shape is that of its batch."""
        return [tensor[(..., *[0] * domain.core_ndim)] for tensor, domain in self.declared()]


@dataclass_transform(eq_default=False)
def typed_parameters[C: Component](cls: type[C]) -> type[C]:
    """Tell type checkers that the class takes its annotated attributes, its `parameters`."""
    assert list(get_annotations(cls)) == list(cls.parameters)
    return cls
