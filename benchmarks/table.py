"""Markdown tables on the terminal."""

from collections.abc import Iterable, Sequence


def verdict(met: bool | None) -> str:
    return "" if met is None else "met" if met else "**missed**"


def print_header(*titles: str) -> None:
    print_rows([titles, ["---"] * len(titles)])


def print_rows(rows: Iterable[Sequence[str]]) -> None:
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
