"""Compiled copies between matrices and the tiles in which ``model/storage.py`` packs them."""

from .compiling import Compiled, Complex1, Complex3, Integer1, Integer2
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


# As for the generator's kernel, the workers that a map forks then inherit it.
move_tiles.load()
