"""The kinds of value that the file holds, and the base of its sections."""

from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, SecretStr


class Section(BaseModel):
    """A mapping in the file. An attribute's docstring is its description in the reference and the JSON Schema."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True)


Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Integer = int
Fraction = Annotated[Number, Field(ge=0, le=1)]
Seconds = Annotated[Number, Field(ge=0)]
PositiveSeconds = Annotated[Seconds, Field(gt=0)]
Range = tuple[Number, Number]
Secret = SecretStr
FilePath = Path  # made absolute on loading, from the folder of the file
