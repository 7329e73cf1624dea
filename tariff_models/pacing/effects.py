"""What each move adds to the log rate of each risk: a matrix that is formed only for the few risks at a limit."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from tariff_models.arrays import Codes, Floats
from tariff_models.estimation.design import MOST_BLOCK_CLASSES, Columns, Design
from tariff_models.pacing.moves import Moves


class Effects:
    def __init__(self, moves: Moves, codes: Mapping[str, Codes]) -> None:
        risks = len(codes[moves.tariff.names[0]])
        self._encodings = [(sparse.csr_array(np.ones((1, 1))), np.zeros(risks, np.intp))]
        self._encodings += [(moves.of_factor(name), codes[name]) for name in moves.of_levels]
        self._levels = Design(
            [
                Columns(None, of_risks, encoding.toarray() if encoding.shape[0] <= MOST_BLOCK_CLASSES else encoding)
                for encoding, of_risks in self._encodings
            ]
        )
        pairs = [np.log(way.values)[tuple(codes[name] for name in way.factors)] for way in moves.of_pairs.values()]
        self._pairs = np.reshape(pairs, (len(pairs), risks))

    def times(self, sizes: Floats) -> Floats:
        of_levels, of_pairs = np.split(sizes, [self._levels.width])
        return np.asarray(self._levels.times(of_levels) + of_pairs @ self._pairs)

    def sums(self, weights: Floats) -> Floats:
        """Each move's weighted sum over the risks."""
        return np.append(self._levels.transposed_times(weights), self._pairs @ weights)

    def cross(self, weights: Floats) -> sparse.csr_array:
        """The weighted sum over the risks of the product of each two moves."""
        width = self._levels.width
        with_pairs = np.reshape([self.sums(weights * pair) for pair in self._pairs], (-1, width + len(self._pairs)))
        of_levels = sparse.hstack(
            [sparse.csr_array(self._levels.cross(self._levels, weights)), sparse.csr_array(with_pairs[:, :width].T)]
        )
        return sparse.vstack([of_levels, sparse.csr_array(with_pairs)], format="csr")

    def rows(self, risks: Codes) -> sparse.csr_array:
        of_levels = [encoding[codes[risks]] for encoding, codes in self._encodings]
        return sparse.hstack([*of_levels, sparse.csr_array(self._pairs[:, risks].T)], format="csr")
