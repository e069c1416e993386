from functools import partial

import jax
import numpy as np
from scipy.signal import correlate

from jaxnerv.layers.cpu.blur import blur

DOWN, ACROSS = (0.5, -1.0, 2.0), (0.25, 3.0)
lopsided = partial(blur, down=DOWN, across=ACROSS, channels=3)


def test_value_and_transpose_match_scipy():
    generator = np.random.default_rng(0)
    image, cotangent = generator.random((6, 5, 3), "f"), generator.random((4, 4, 3), "f")
    kernel = np.outer(DOWN, ACROSS)[..., None]
    value, pull = jax.vjp(lopsided, image.reshape(6, 15))
    np.testing.assert_allclose(value, correlate(image, kernel, "valid").reshape(4, 12), atol=1e-5)
    truth = correlate(cotangent, kernel[::-1, ::-1], "full").reshape(6, 15)
    np.testing.assert_allclose(pull(cotangent.reshape(4, 12))[0], truth, atol=1e-5)


def test_vmap_over_the_last_axis():
    images = np.random.default_rng(0).random((6, 15, 2), "f")
    each = [lopsided(images[..., at]) for at in range(2)]
    np.testing.assert_allclose(jax.vmap(lopsided, 2)(images), each, atol=1e-5)
