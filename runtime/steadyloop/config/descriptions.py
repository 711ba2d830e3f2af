"""What a section's keys mean, from the docstrings under its attributes.

pydantic can collect these itself, but does so on import, at every start and for every section.
"""

import ast
import inspect
from functools import cache
from itertools import pairwise
from types import ModuleType

from pydantic import BaseModel


def descriptions(section: type[BaseModel]) -> dict[str, str]:
    """By key, each on one line."""
    by_name: dict[str, str] = {}
    for base in reversed(section.__mro__):
        if issubclass(base, BaseModel) and base is not BaseModel and (module := inspect.getmodule(base)):
            by_name |= _docstrings(module).get(base.__name__, {})
    texts = {f.alias or name: f.description or by_name.get(name) for name, f in section.model_fields.items()}
    return {key: " ".join(text.split()) for key, text in texts.items() if text}


@cache
def _docstrings(module: ModuleType) -> dict[str, dict[str, str]]:
    try:
        tree = ast.parse(inspect.getsource(module))
    except (OSError, TypeError):  # installed without its source
        return {}
    found: dict[str, dict[str, str]] = {}
    for owner in (node for node in tree.body if isinstance(node, ast.ClassDef)):
        for pair in pairwise(owner.body):
            match pair:
                case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                    found.setdefault(owner.name, {})[name] = text
    return found
