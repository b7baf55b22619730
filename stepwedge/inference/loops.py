"""Long loops: split into fixed pieces, run through joblib, with progress."""

import warnings
from collections.abc import Callable, Sequence, Sized
from functools import partial
from typing import Any, TypeVar

Piece = TypeVar("Piece", bound=Sized)


def run(work: Callable[[Piece], Any], pieces: Sequence[Piece], n_jobs: int | None, label: str) -> list[Any]:
    """`work` on each piece, in order. The pieces must not depend on `n_jobs`, so that the answer does not.

    Progress appears after a second, on a terminal or in a notebook.
    """
    if len(pieces) == 1:
        return [work(pieces[0])]
    from joblib import Parallel, delayed

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm complains of a notebook without widgets
        from tqdm.auto import tqdm

    results = []
    with tqdm(total=sum(map(len, pieces)), desc=label, disable=None, delay=1, leave=False) as progress:
        # Bound, not passed: joblib scatters large arguments over Dask's workers, where one lost worker loses them.
        tasks = (delayed(partial(work, piece))() for piece in pieces)
        finished = Parallel(n_jobs=n_jobs, return_as="generator")(tasks)
        for result, piece in zip(finished, pieces):
            results.append(result)
            progress.update(len(piece))
    return results
