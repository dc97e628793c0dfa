import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_within_errors
from scipy import special, stats

from jaxms.analysis.draws import analysis_keys, over_draws
from jaxms.backend.chain_map import over_chains
from jaxms.backend.compiling import compiled
from jaxms.numerics import generator, random, steps

KEYS = analysis_keys(0, 20_000)


def assert_follows(draws, cdf):
    assert stats.kstest(np.asarray(draws, float), cdf).pvalue > 1e-5


def _splitmix(state, count):
    outputs = []
    for _ in range(count):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        outputs.append(z ^ z >> 31)
    return outputs


def test_the_generator_gives_splitmix64s_published_outputs(x64):
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert generator.long_words(np.array([0, 1234567], np.uint32), 3).tolist() == expected == _splitmix(1234567, 3)


def _words_and_folded(keys):
    return random.words(keys, 101), random.fold_in(keys, 77, 3)


@pytest.mark.parametrize("float64", [True, False])
def test_the_bits_are_splitmix64s_in_either_precision(float64):
    keys = np.concatenate([KEYS[:62], np.array([[0, 0], [2**32 - 1, 2**32 - 1]], np.uint32)])
    with jax.enable_x64(float64):
        words, folded = map(np.asarray, compiled(_words_and_folded)(keys.T))
    before_the_fold = ((2**32 + 1 - 3 * 256) * 2**32 + 76) * 0x9E3779B97F4A7C15
    for (high, low), own, key in zip(keys.tolist(), words.T, folded.T, strict=True):
        state = high * 2**32 + low
        assert own.tolist() == [output >> 32 for output in _splitmix(state, 101)]
        assert tuple(key.tolist()) == divmod(_splitmix(state + before_the_fold, 1)[0], 2**32)


def _basic_draws(keys, shapes):
    return jax.vmap(lambda key: (random.uniform(key), random.normal(key), random.log_gamma(key, shapes)))(keys)


@pytest.mark.parametrize("float64", [True, False])
def test_basic_laws(float64):
    shapes = np.array([0.01, 0.5, 1, 7, 50_000])
    with jax.enable_x64(float64):
        uniform, normal, log_gamma = map(np.asarray, compiled(_basic_draws)(KEYS, shapes))
    assert uniform.dtype == (np.float64 if float64 else np.float32)
    assert_follows(uniform, stats.uniform.cdf)
    assert_follows(normal, stats.norm.cdf)
    for shape, draws in zip(shapes, log_gamma.T, strict=True):
        assert_follows(draws, stats.loggamma(shape).cdf)


@jax.jit
def _overrelaxed(keys, shapes, current):
    return jax.vmap(lambda key, x: steps.overrelaxed_log_gamma(key, shapes, x)[0])(keys, current)


@pytest.mark.parametrize("float64", [True, False])
def test_overrelaxation_keeps_the_gamma_law_and_crosses_its_mean(float64):
    shapes = np.array([0.01, 1, 1.1, 2, 7, 50_000])
    with jax.enable_x64(float64):
        chain = [np.full((len(KEYS), len(shapes)), 30.0)]  # so far out that the first step must be a fresh draw
        for seed in range(10):
            chain.append(np.asarray(_overrelaxed(analysis_keys(seed, len(KEYS)), shapes, chain[-1])))
    for shape, first, last in zip(shapes, chain[1].T, chain[-1].T, strict=True):
        assert_follows(first, stats.loggamma(shape).cdf)
        assert_follows(last, stats.loggamma(shape).cdf)
    assert np.corrcoef(chain[-2][:, -1], chain[-1][:, -1])[0, 1] == pytest.approx(-0.6, abs=5 / np.sqrt(len(KEYS)))


def test_overrelaxation_rejects_by_the_gamma_density(x64):
    """The correction is too small to show in a histogram, so each decision is worked out again with SciPy."""
    shape, d = np.full(1, 1.5), 1.5 - 1 / 3
    current = np.random.default_rng(0).gamma(shape, size=(len(KEYS), 1))
    first, second = np.moveaxis(np.asarray(jax.vmap(random.split)(KEYS)), 1, 0)
    fresh = np.exp(jax.vmap(lambda key: random.log_gamma(key, shape))(first))
    u = np.asarray(jax.vmap(lambda key: random.uniform(key, (1,)))(second))
    before = np.cbrt(np.hstack([current, fresh]) / d) - 1
    near = np.linalg.norm(before, axis=1) < 0.5
    before, after = before[near], before[near] @ [[-0.6, 0.8], [0.8, 0.6]]
    old, new = (np.prod(stats.gamma(shape).pdf(d * (1 + z) ** 3) * (1 + z) ** 2, axis=1) for z in (before, after))
    accept = u[near, 0] < new / old
    expected = fresh[:, 0].copy()
    expected[near] = np.where(accept, d * (1 + after[:, 0]) ** 3, current[near, 0])
    assert not accept.all()
    np.testing.assert_allclose(np.exp(_overrelaxed(KEYS, shape, np.log(current)))[:, 0], expected)


@pytest.mark.parametrize("lower", [-40, -1, 0, 3, 7.9, 8.1, 40, 1e3])
def test_truncated_normal_inverts_its_tail(lower, x64):
    u = np.array([1e-15, 1e-3, 0.3, 0.9, 0.999])
    excess = np.asarray(jax.jit(random.normal_excess)(u, np.float64(lower)))
    np.testing.assert_allclose(special.log_ndtr(-lower - excess) - special.log_ndtr(-lower), np.log(u), rtol=1e-6)


def test_truncated_normal_a_million_sd_out(x64):
    assert random.normal_excess(np.float64(0.5), np.float64(1e6)) == pytest.approx(np.log(2) / 1e6, rel=1e-9)


def _far_truncated(precision, key):
    return steps.truncated_gaussian(
        key, precision, jnp.zeros(2), jnp.array([[-1.0, 1.0]]), jnp.array([60.0]), jnp.zeros(2)
    )


def test_a_constraint_far_in_the_tail_gives_exact_joint_draws():
    covariance = np.array([[1, 0.3], [0.3, 2]])
    draws = over_draws(_far_truncated, np.linalg.inv(covariance), KEYS, size=4096)
    gap, sd = draws[:, 1] - draws[:, 0], np.sqrt(2.4)
    assert_follows(gap, stats.truncnorm(60 / sd, np.inf, scale=sd).cdf)
    assert_follows(draws[:, 0] + 0.7 / 2.4 * gap, stats.norm(scale=np.sqrt(1 - 0.7**2 / 2.4)).cdf)


def test_inverse_wishart_mean():
    scale = np.array([[2, 0.5], [0.5, 1]])
    draws = over_draws(lambda scale, key: random.inverse_wishart(key, jnp.asarray(12.0), scale), scale, KEYS, size=4096)
    assert_within_errors(draws.mean(axis=0), scale / 9, draws.std(axis=0) / np.sqrt(len(draws)))


def _many_gammas(keys, shapes):
    return over_chains(lambda key: random.many_gammas(key, shapes, 75), keys.T)


@pytest.mark.parametrize("shapes", [np.array([1.0]), np.resize([1.5, 4, 300], 75)], ids=["one shape", "several"])
def test_many_gammas_follow_their_law_in_every_place(shapes, x64):
    draws = np.asarray(compiled(_many_gammas)(KEYS, shapes))
    uniforms = stats.gamma.cdf(draws, shapes[:, None])
    assert_follows(uniforms.ravel(), stats.uniform.cdf)
    correlations = np.corrcoef(uniforms)[np.triu_indices(75, 1)]
    assert_within_errors(correlations, 0, 1 / np.sqrt(len(KEYS)))


COUNTED_KEYS = np.column_stack([np.zeros(len(KEYS)), np.arange(len(KEYS))]).astype(np.uint32)  # as of key(0), key(1)...


@pytest.mark.parametrize("roots", [KEYS, COUNTED_KEYS], ids=["random", "counted"])
def test_split_keys_are_distinct_and_their_draws_independent(roots, x64):
    def family(key):
        keys = jax.vmap(lambda key: random.split(key, 4))(random.split(key, 4)).reshape(-1, 2)
        keys = jnp.concatenate([key[None], random.split(key, 4), keys])
        return keys, jax.vmap(random.uniform)(keys)

    keys, uniforms = jax.jit(jax.vmap(family))(roots)
    assert len(np.unique(np.reshape(keys, (-1, 2)), axis=0)) == 21 * len(KEYS)
    assert_within_errors(np.corrcoef(uniforms.T)[np.triu_indices(21, 1)], 0, 1 / np.sqrt(len(KEYS)))
