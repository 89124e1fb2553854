"""The sections of a case file, each with the checks that need no other section."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, model_validator

from .formula import Formula
from .schema_types import (
    AUTO,
    Basis,
    Boolean,
    BoundaryType,
    Calculus,
    Count,
    DecimalMark,
    File,
    Identifier,
    Inflow,
    Integer,
    Matching,
    Method,
    Name,
    NonNegative,
    Number,
    OfState,
    OfTime,
    Point,
    Positive,
    Precision,
    Scheme,
    SdeScheme,
    Section,
    Slope,
    SolverType,
    SpaceTime,
    SpringName,
    Vector,
    choice,
)

if TYPE_CHECKING:
    from .. import micro


class Mesh(Section):
    file: File | None = None
    boundary_file: File | None = None
    box: tuple[Point, Point] | None = None
    cells: tuple[Count, ...] | None = None
    axisymmetric: Boolean = False
    scale: Positive = 1.0
    parameters: dict[Name, Number] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.file is None) == (self.box is None):
            raise ValueError("needs either file, or box and cells.")
        if self.parameters and (self.file is None or self.file.suffix.lower() != ".geo"):
            raise ValueError("only a .geo file takes parameters. Remove them.")
        if self.boundary_file and (self.file is None or self.file.suffix.lower() not in (".xdmf", ".xmf")):
            raise ValueError("boundary_file goes with an .xdmf file. Other meshes hold their own tags.")
        if self.box is None:
            if self.cells is not None:
                raise ValueError("cells goes with box. The file sets its own cells, so remove it.")
            return self
        low, high = self.box
        if not len(low) == len(high) == len(self.cells or ()):
            raise ValueError(
                "needs a count for each direction, as in box = [[0, 0], [2, 1]], cells = [8, 4]."
            )
        if any(a >= b for a, b in zip(low, high, strict=True)):
            raise ValueError("each coordinate of the box's first corner must be below that of its second.")
        if math.prod(self.cells or ()) > 10**9:
            raise ValueError("cells asks for more than the limit of 1e9 cells.")
        if self.scale != 1:
            raise ValueError("scale applies to a file. Give the box in the units of the case.")
        if self.axisymmetric and (len(low) == 3 or low[1] < 0):
            raise ValueError("an axisymmetric box has two coordinates, and its radius y is not negative.")
        return self


class Fluid(Section):
    density: NonNegative = 0.0
    solvent_viscosity: Positive
    body_force: Vector | None = None
    convection: Boolean = True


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
        from .. import micro

        if self.spring == "hookean" or self.extensibility is None:
            return micro.Hookean()
        return (micro.Fene if self.spring == "fene" else micro.FeneP)(self.extensibility)


class Ensemble(Section):
    size: Annotated[Integer, Field(ge=2, le=10**9)] = 1000
    seed: Annotated[Integer, Field(ge=0, lt=2**63)] = 1
    variance_reduction: Boolean = True
    replicas: Annotated[Integer, Field(ge=1, le=10_000)] = 1
    precision: Annotated[Precision, choice(Precision)] = "float64"


class Time(Section):
    end: Positive
    step: Positive
    scheme: Annotated[Scheme, choice(Scheme)] = "semi-implicit"
    wall_limit: Positive | None = None

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.step > self.end:
            raise ValueError(f"step = {self.step:g} is longer than the run, end = {self.end:g}.")
        if self.end / self.step > 1e10:
            raise ValueError(f"end / step = {self.end / self.step:.3g} is above the limit of 1e10 steps.")
        return self


class Acceleration(Section):
    method: Annotated[Method, choice(Method)] = "projective"
    max_step: Annotated[Positive | None, AUTO] = None
    burst: Annotated[Count | None, AUTO] = None
    order: Annotated[Count | None, AUTO] = None
    moments: Annotated[Count | None, AUTO] = None
    slope: Annotated[Slope, choice(Slope)] = "generator"
    tolerance: Annotated[Number, Field(ge=0, lt=1)] = 0.01
    chord: Count = 1
    shrink: Annotated[Number, Field(gt=0, lt=1)] = 0.2
    grow: Annotated[Number, Field(ge=1)] = 1.2
    matching: Annotated[Matching, choice(Matching)] = "bounded"
    basis: Annotated[Basis, choice(Basis)] = "even"

    def build(self) -> "micro.Acceleration":
        """The settings of the integrator."""
        from .. import micro

        return micro.Acceleration(**self.model_dump(exclude={"matching", "basis"}))


class Boundary(Section):
    type: Annotated[BoundaryType, choice(BoundaryType)] = "velocity"
    velocity: Vector | None = None
    pressure: SpaceTime | None = None
    polymer: Annotated[Inflow, choice(Inflow)] = "developed"

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        if self.pressure is not None and self.type != "open":
            raise ValueError('only an open boundary takes a pressure. Set type = "open", or remove it.')
        if self.type == "velocity" and self.velocity is None:
            raise ValueError('needs a condition: velocity = [...], or type = "wall", "symmetry" or "open".')
        if self.type != "velocity" and self.velocity is not None:
            raise ValueError(
                f'has both a velocity and type = "{self.type}". A moving wall is a velocity alone.'
            )
        if self.type in ("wall", "symmetry") and self.polymer != "developed":
            raise ValueError(f"nothing flows in through a {self.type} boundary. Remove the key polymer.")
        if self.type == "open" and self.pressure is None:
            self.__dict__["pressure"] = Formula(0)
        return self


class Solver(Section):
    type: Annotated[SolverType, choice(SolverType)] = "auto"
    petsc_options: dict[Name, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _flat(self) -> Self:
        for name, value in self.petsc_options.items():
            if not isinstance(value, str | int | float) or value != value:
                raise ValueError(f"the PETSc option {name!r} must be a word, a number, true or false.")
        return self


class Flow(Section):
    gradient: tuple[tuple[OfTime, ...], ...] | None = None
    table: File | None = None
    decimal: Annotated[Annotated[DecimalMark, choice(DecimalMark)] | None, AUTO] = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.gradient is None) == (self.table is None):
            raise ValueError("needs either gradient, a matrix, or table, a CSV file.")
        return self


class Sde(Section):
    variables: Annotated[tuple[Identifier, ...], Field(min_length=1, max_length=100)] = ("x",)
    drift: tuple[OfState, ...]
    diffusion: tuple[Annotated[tuple[OfState, ...], Field(min_length=1)], ...]
    calculus: Annotated[Calculus, choice(Calculus)] = "ito"
    scheme: Annotated[SdeScheme, choice(SdeScheme)] = "euler-maruyama"
    initial: tuple[Number, ...] = ()
    initial_deviation: tuple[NonNegative, ...] = ()
    state_functions: Annotated[tuple[OfState, ...], Field(min_length=1, max_length=100)] | None = None
    observables: dict[Name, OfState] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _shapes(self) -> Self:
        count = len(self.variables)
        if len(set(self.variables)) < count:
            raise ValueError("variables names the same one twice.")
        for key in ("initial", "initial_deviation"):
            self.__dict__[key] = getattr(self, key) or (0.0,) * count
        for key in ("drift", "diffusion", "initial", "initial_deviation"):
            if len(getattr(self, key)) != count:
                raise ValueError(
                    f"{key} has {len(getattr(self, key))} entries, and needs one for each of the "
                    f"variables: {', '.join(self.variables)}."
                )
        if len({len(row) for row in self.diffusion}) > 1:
            raise ValueError("the rows of diffusion differ in length. Each needs one entry for each noise.")
        if "t" in self.observables:
            raise ValueError("an observable cannot be called t, which is the column of the time.")
        if not self.observables:
            self.__dict__["observables"] = {v: Formula(v, (*self.variables, "t")) for v in self.variables}
        return self


class Initial(Section):
    state: File | None = None


class Line(Section):
    start: Point
    end: Point
    points: Annotated[Integer, Field(ge=2, le=100_000)] = 101

    @model_validator(mode="after")
    def _has_length(self) -> Self:
        if self.start == self.end:
            raise ValueError("start and end are the same point. For one point, use a probe.")
        return self


class Output(Section):
    interval: Positive = 1.0
    checkpoint_interval: Annotated[Positive | None, AUTO] = None
    field_interval: Annotated[Positive | None, AUTO] = None
    average_from: NonNegative | None = None
    plots: Boolean = True
    forces: tuple[Name, ...] = ()
    flow_rates: tuple[Name, ...] = ()
    wall_shear: tuple[Name, ...] = ()
    stream_function: Boolean = False
    probes: dict[Name, Point] = Field(default_factory=dict)
    lines: dict[Name, Line] = Field(default_factory=dict)
