"""The config of a batch: its keys, and the reading of its TOML."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, ValidationError, model_validator

from bscc_models._wording import listing, suggestion
from bscc_models.errors import InputError
from bscc_models.tables.text import decode, read_bytes

Count = Annotated[int, Field(ge=1)]


class Keys(BaseModel):
    """A table of the config. An unknown key is an error that suggests a known one."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _check_spelling(cls, given: Any) -> Any:
        known = list(cls.model_fields)
        for key in given if isinstance(given, dict) else ():
            if key not in known:
                hint = suggestion(key, known) or f" The keys are {listing(known, 30)}."
                raise ValueError(f"Unknown key {key!r}.{hint}")
        return given


class Span(Keys):
    """Evenly spaced values, in place of a list."""

    start: FiniteFloat
    stop: FiniteFloat
    points: Count
    spacing: Literal["log", "linear"] = "log"


class Varied(Keys):
    """Arguments: ``params`` for all, then each of ``cases`` with each point of ``grid``."""

    name: str | None = None
    params: dict[str, Any] = Field(default_factory=dict)
    cases: list[dict[str, Any]] = Field(default_factory=list)
    grid: dict[str, Any] = Field(default_factory=dict)
    replicates: Count | None = None


class Reading(Keys):
    """The fields of ``ReadOptions``, named as the command line names them."""

    id: str | None = None
    ignore: list[str] = Field(default_factory=list)
    transpose: bool = False
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None
    categorical: list[str] = Field(default_factory=list)
    day_first: bool | None = None


class DataEntry(Varied, Reading):
    """One ``[[data]]`` table."""

    simulator: str | None = None
    path: str | None = None
    source: str | None = None
    labels: str | None = None
    response: str | None = None
    signal: str | None = None
    rows: dict[str, list[Any]] = Field(default_factory=dict)
    test_share: Annotated[float, Field(ge=0, lt=1)] = 0.0
    graph: Any = None

    @property
    def title(self) -> str:
        """Its name in the tables."""
        return self.name or self.simulator or Path(str(self.path)).stem

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if (self.simulator is None) == (self.path is None):
            raise ValueError("Give either 'simulator' or 'path'.")
        of_files = {*Reading.model_fields, "labels", "response", "signal", "rows", "test_share"}
        foreign = of_files if self.simulator else {"params", "cases", "grid"}
        if wrong := sorted(foreign & self.model_fields_set):
            kind = "a simulator" if self.simulator else "a file"
            raise ValueError(f"Remove {listing(wrong)}: the data are {kind}.")
        if self.signal and self.response:
            raise ValueError("Give 'response' for a regression or 'signal' to denoise, not both.")
        if self.test_share and not self.response:
            raise ValueError("'test_share' holds out rows of a regression, so give a 'response'.")
        return self


class PathOptions(Keys):
    """The arguments of a clustering's path."""

    values: Any = None
    parameter: str | None = None
    method: Literal["gibbs", "map"] | None = None
    num_warmup: Annotated[int, Field(ge=0)] | None = None
    num_samples: Count | None = None
    tolerance: Annotated[float, Field(gt=0)] | None = None


class EstimatorEntry(Varied):
    """One ``[[estimators]]`` table."""

    model: str
    data: list[str] | None = None
    best_by: str | None = None
    path: PathOptions | None = None
    figure: bool = False

    @property
    def title(self) -> str:
        """Its name in the tables."""
        return self.name or self.model.rpartition(".")[2]

    def takes(self, data: DataEntry) -> bool:
        """Whether it is fitted to this data set."""
        return self.data is None or data.title in self.data


class Config(Keys):
    """A whole file, with its ``reduced`` tables applied or dropped."""

    title: str | None = None
    seed: Annotated[int, Field(ge=0)] = 0
    replicates: Count = 1
    metrics: list[str] | None = None
    data_dir: str = "."
    save_models: bool = False
    device: str | None = None
    chain_method: str = "auto"
    sweep: str = "auto"
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 60.0
    data: Annotated[list[DataEntry], Field(min_length=1)]
    estimators: Annotated[list[EstimatorEntry], Field(min_length=1)]
    reduced: None = None  # gone before validation, and listed so that it can be suggested

    def replicates_of(self, data: DataEntry, estimator: EstimatorEntry, most: int | None) -> int:
        """Return the number of replicates for this pair, when only the first ``most`` are run."""
        own = min(filter(None, (data.replicates, estimator.replicates)), default=self.replicates)
        return min(own, most or own)


def read_toml(path: Path) -> dict[str, Any]:
    """Return a config file's tables."""
    text = decode(read_bytes(path)[0], None, [])
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("This is not a config: its lists or tables nest too deeply.") from None
    except ValueError as error:  # a TOMLDecodeError, or a number of thousands of digits
        curly = " Use straight quotes." if set(text) & set("“”‘’") else ""
        backslash = " Write paths with / for \\." if "\\" in text else ""
        raise InputError(f"This is not valid TOML: {error}.{curly or backslash}") from None


def parse_config(tables: Mapping[str, Any], reduced: bool = False) -> Config:
    """Validate both sizes of a config, and return the one that was asked for."""
    full, small = (validated(Config, _sized(tables, size)) for size in (False, True))
    if reduced and full == small:
        raise InputError("The config has no 'reduced' table, so it has only one size.")
    return small if reduced else full


def validated(kind: Any, given: Any, where: str = "") -> Any:
    """Return ``given`` as that kind of table, or say in a line each what is wrong and where."""
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        lines = [_explain(fault, where) for fault in error.errors()[:5]]
        raise InputError("\n".join(lines)) from None


def _sized(table: Mapping[str, Any], reduced: bool) -> dict[str, Any]:
    """Apply or drop ``reduced`` here and in each entry. Its tables merge; the rest replaces."""
    sized = {key: value for key, value in table.items() if key != "reduced"}
    changes = table.get("reduced", {}) if reduced else {}
    if not isinstance(changes, Mapping):
        raise InputError("'reduced' is a table of the keys to change, such as reduced.replicates.")
    sized = _merged(sized, changes)
    for key in ("data", "estimators"):
        entries = sized.get(key)
        if isinstance(entries, Mapping):  # [data] for [[data]]
            entries = [entries]
        if isinstance(entries, list):
            sized[key] = [_sized(e, reduced) if isinstance(e, Mapping) else e for e in entries]
    return sized


def _merged(table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(table)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(table.get(key), Mapping)
        merged[key] = _merged(table[key], value) if nested else value
    return merged


def _explain(fault: Any, where: str) -> str:
    steps = list(fault["loc"])
    if fault["type"] == "missing":
        message = f"The key {steps.pop()!r} is missing."
    elif fault["type"] == "value_error":
        message = str(fault["ctx"]["error"])
    else:
        demand = fault["msg"].removeprefix("Input ").removeprefix("List ").split(" after ")[0]
        message = f"This {demand.split(' or instance of ')[0]}; it is {fault['input']!r}."
    place = where + "".join(f" #{s + 1}" if isinstance(s, int) else f", {s}" for s in steps)
    return f"In {place.lstrip(', ')}: {message}" if place else message
