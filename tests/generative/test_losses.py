import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from eegjax.generative.diffusion import integrate_velocity
from eegjax.generative.losses import critic_loss, generator_loss, gradient_penalty, kl_from_standard_normal

REAL, FAKE = np.random.default_rng(0).standard_normal((2, 5, 3, 4), np.float32)
WEIGHTS = np.linspace(0, 1, 5, dtype=np.float32)


def test_penalty_and_gradient_match_closed_form_for_linear_critic():
    def compute_penalty(weights):
        return gradient_penalty(lambda x: jnp.sum(x * weights, axis=(1, 2)), REAL, FAKE, WEIGHTS)

    weights, norm = REAL[0], np.linalg.norm(REAL[0])
    value, gradient = jax.jit(jax.value_and_grad(compute_penalty))(weights)
    assert value == pytest.approx((norm - 1) ** 2, rel=1e-5)
    np.testing.assert_allclose(gradient, 2 * (norm - 1) * weights / norm, rtol=1e-4)


def test_penalty_is_evaluated_at_interpolated_trials():
    interpolated = WEIGHTS[:, None, None] * REAL + (1 - WEIGHTS[:, None, None]) * FAKE
    penalty = jax.jit(lambda: gradient_penalty(lambda x: jnp.sum(x**2, axis=(1, 2)) / 2, REAL, FAKE, WEIGHTS))()
    assert penalty == pytest.approx(np.mean((np.linalg.norm(interpolated, axis=(1, 2)) - 1) ** 2), rel=1e-5)


def test_kl_matches_numerical_integral():
    mean, deviation = np.array([0.0, 1.5, -0.3]), np.array([1.0, 0.2, 2.0])

    def integrate_kl(q):
        return integrate.quad(lambda z: q.pdf(z) * (q.logpdf(z) - stats.norm.logpdf(z)), *q.interval(1 - 1e-10))[0]

    expected = sum(integrate_kl(stats.norm(m, s)) for m, s in zip(mean, deviation, strict=True))
    assert jax.jit(kl_from_standard_normal)(mean[None], 2 * np.log(deviation)[None])[0] == pytest.approx(expected, 1e-5)


def test_adversarial_losses_match_formulas():
    real, fake = REAL[0], FAKE[0]
    assert critic_loss("logistic", real, fake) == pytest.approx(
        -np.log(special.expit(real)).mean() - np.log(1 - special.expit(fake)).mean(), rel=1e-5
    )
    assert generator_loss("logistic", fake) == pytest.approx(-np.log(special.expit(fake)).mean(), rel=1e-5)
    assert critic_loss("wasserstein", real, fake) == pytest.approx(fake.mean() - real.mean(), rel=1e-5)
    assert generator_loss("wasserstein", fake) == pytest.approx(-fake.mean(), rel=1e-5)


def test_eight_sampling_steps_recover_gaussian_deviation():
    deviation = np.array([0.2, 1.0, 3.0, 8.0], np.float32)

    def compute_velocity(x, t):
        return x * jnp.cos(t) * jnp.sin(t) * (1 - deviation**2) / ((jnp.cos(t) * deviation) ** 2 + jnp.sin(t) ** 2)

    np.testing.assert_allclose(
        jax.jit(lambda: integrate_velocity(compute_velocity, jnp.ones(4), 8))(), deviation, rtol=0.08
    )
