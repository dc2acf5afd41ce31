"""The arguments and the table that every experiment has."""

import argparse
from collections.abc import Iterable
from pathlib import Path


def parser(question: str | None, *, data: bool = True) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=question)
    if data:
        result.add_argument("--data", type=Path, required=True, help="the folder of the data sets")
    result.add_argument("--device", default="cpu")
    return result


def header(*names: str) -> None:
    row(*names)
    row(*["---"] * len(names))


def pair(scores: Iterable[float]) -> str:
    """One cell for F and route F. Labels that are too broken for routes have only the first."""
    return " / ".join(f"{x:.3f}" for x in scores if x == x)


def row(*cells: object, digits: int = 3) -> None:
    texts = (f"{x:.{digits}f}" if isinstance(x, float) else str(x) for x in cells)
    print("|", " | ".join("" if x == "nan" else x for x in texts), "|", flush=True)
