"""A name of its own for each column of a file."""

from collections.abc import Callable, Sequence
from itertools import count

from stepwedge.errors import listing, warn


def distinct_names(names: Sequence[str], same: Callable[[int, int], bool]) -> list[str]:
    """Repeated names get numbers, as in 'y (1)' and 'y (2)', so that 'y' never means one of them by chance.

    The first keeps its name if the others are copies of it. `same` says whether two columns hold the same values.
    """
    places: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        places.setdefault(name, []).append(place)
    distinct, taken = list(names), set(names)
    repeated = {name: group for name, group in places.items() if len(group) > 1}
    for name, group in repeated.items():
        free = (numbered for number in count(1) if (numbered := f"{name} ({number})") not in taken)
        for place, numbered in zip(group, free):
            distinct[place] = numbered
        if all(same(group[0], other) for other in group[1:]):
            distinct[group[0]] = name
    if repeated:
        renamed = listing((repr(distinct[place]) for group in repeated.values() for place in group), 4)
        warn(f"More than one column is named {listing(map(repr, repeated), 4)}. They are now {renamed}.")
    return distinct
