"""Compiled operations on the tiles in which ``model/storage.py`` packs matrices."""

from .compiling import Compiled, Complex1, Complex2, Complex3, Integer1, Integer2
from .vectors import TILE


@Compiled
def move_tiles(
    origins: Integer2,
    levels: Integer1,
    members: int,
    is_hermitian: bool,
    packs: bool,
    matrices: Complex3,
    state: Complex1,
) -> None:
    """Copies ``matrices`` into the tiles of ``state`` if it ``packs``, and otherwise back.

    For each tile ``origins`` holds its member, and where its rows and its columns start in
    ``levels``. There −1 fills a tile up. Of a matrix that ``is_hermitian`` only that part is kept.
    """
    place = 0
    for group in range(0, matrices.shape[1], members):
        for k in range(len(origins)):
            member = group + origins[k, 0]
            for i in range(TILE):
                row = levels[origins[k, 1] + i]
                for j in range(TILE):
                    column = levels[origins[k, 2] + j]
                    if row < 0 or column < 0:
                        pass
                    elif packs and is_hermitian:
                        mirror = matrices[column, member, row].conjugate()
                        state[place] = 0.5 * (matrices[row, member, column] + mirror)
                    elif packs:
                        state[place] = matrices[row, member, column]
                    else:
                        matrices[row, member, column] = state[place]
                        if is_hermitian:
                            matrices[column, member, row] = state[place].conjugate()
                    place += 1


@Compiled
def trace_tiles(
    origins: Integer2,
    factors: Integer2,
    members: int,
    is_hermitian: bool,
    weight: Complex2,
    state: Complex1,
    traced: Complex3,
) -> None:
    """Adds tr₂[R (1 ⊗ W)] of each member to ``traced``. An empty ``weight`` is the identity.

    ``origins`` is as for :func:`move_tiles`. For each of its levels, ``factors`` has a row with the
    level of the first tensor factor, or −1, and that of the second.
    """
    place = 0
    for group in range(0, len(traced), members):
        for k in range(len(origins)):
            own = traced[group + origins[k, 0]]
            has_mirror = is_hermitian and origins[k, 1] != origins[k, 2]
            for row in range(origins[k, 1], origins[k, 1] + TILE):
                for column in range(origins[k, 2], origins[k, 2] + TILE):
                    i, m = factors[row, 0], factors[row, 1]
                    j, n = factors[column, 0], factors[column, 1]
                    if (m == n or len(weight)) and min(i, j) >= 0:
                        entry = state[place] * weight[n, m] if len(weight) else state[place]
                        own[i, j] += entry
                        if has_mirror:
                            own[j, i] += entry.conjugate()
                    place += 1


# As for the generator's kernel, the workers that a map forks then inherit them.
move_tiles.load()
trace_tiles.load()
