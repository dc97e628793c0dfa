"""Hidden Markov recursions: arrays in, arrays out.

Every function takes

- `log_densities`, of shape (T, K): log p(y_t | s_t = k, past). Densities that also depend on m earlier regimes have
  K^(m+1) columns, in the order of the rows of `histories(K, m)`.
- `transition`, of shape (K, K) with rows that sum to one, or (T, K, K), where matrix t governs the move into date t.
- `initial`, the law of the first regime. By default it is the stationary law of the first matrix.

Given NumPy arrays or lists, they check them, compute in float64 (float32 if the densities are) and return NumPy
arrays. Given JAX arrays, they follow their dtype and work under `jit` and `vmap`, and the likelihood under `grad`.
"""

from jaxms.hmm.interface import Filtered, filter, log_likelihood, sample_path, smooth, stationary, viterbi
from jaxms.hmm.recursions import histories

__all__ = ["Filtered", "filter", "histories", "log_likelihood", "sample_path", "smooth", "stationary", "viterbi"]
