"""The [polymer] and [ensemble] sections."""

from typing import TYPE_CHECKING, Annotated, Self

from pydantic import Field, model_validator

from .values import Boolean, Integer, Positive, Precision, Section, SpringName, choice

if TYPE_CHECKING:
    from .... import micro


class Polymer(Section):
    spring: Annotated[SpringName, choice(SpringName)]
    extensibility: Positive | None = None
    viscosity: Positive = 1.0
    relaxation_time: Positive = 1.0
    dimension: Annotated[Integer, Field(ge=1, le=3)] = 3

    @model_validator(mode="after")
    def _has_extensibility(self) -> Self:
        if self.spring != "hookean" and self.extensibility is None:
            raise ValueError(f"a {self.spring} spring needs its extensibility b, as in extensibility = 50.")
        return self

    def build(self) -> "micro.Spring":
        """The spring law. A Hookean one ignores the extensibility, so that `--set` can switch to it."""
        from .... import micro

        if self.spring == "hookean" or self.extensibility is None:
            return micro.Hookean()
        return (micro.Fene if self.spring == "fene" else micro.FeneP)(self.extensibility)


class Ensemble(Section):
    size: Annotated[Integer, Field(ge=2, le=10**9)] = 1000
    seed: Annotated[Integer, Field(ge=0, lt=2**63)] = 1
    variance_reduction: Boolean = True
    replicas: Annotated[Integer, Field(ge=1, le=10_000)] = 1
    precision: Annotated[Precision, choice(Precision)] = "float64"
