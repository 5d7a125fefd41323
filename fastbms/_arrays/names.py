"""Models and families that users name."""

from collections.abc import Mapping, Sequence


def family_positions(models: Sequence[str], families: Mapping[str, Sequence[str]]) -> list[int]:
    """Each model's family, as a position in ``families``."""
    found: dict[str, int] = {}
    for position, (family, members) in enumerate(families.items()):
        if isinstance(members, str) or not members:
            raise ValueError(f"family {family!r} needs a list of models; got {members!r}")
        for model in members:
            if model not in models:
                raise ValueError(
                    f"family {family!r} lists {model!r}, which is not among the models "
                    f"{list(models)}"
                )
            if model in found:
                raise ValueError(f"model {model!r} is listed twice; it can be in one family only")
            found[model] = position
    if missing := [model for model in models if model not in found]:
        raise ValueError(f"every model needs a family, but {missing} have none")
    return [found[model] for model in models]


def printable(text: str) -> str:
    """``text`` with control characters spelled out, so that a terminal shows it as it is."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
