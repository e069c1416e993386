import numpy as np

from jaxnerv import metrics
from jaxnerv.losses import L1_SSIM, MSE, Loss
from jaxnerv.models import Head

A, B = np.random.default_rng(0).random((2, 2, 13, 12, 3), np.float32)
PIXELS = (1, 2, 3)


def test_terms_add_up():
    l1, l2 = np.abs(A - B).mean(PIXELS), ((A - B) ** 2).mean(PIXELS)
    truth = l1 + 2 * l2 + 3 * (1 - metrics.ssim(A, B)) + 4 * np.log(l2)
    np.testing.assert_allclose(Loss(l1=1, l2=2, ssim=3, log_l2=4)(A, B), truth, rtol=1e-5)


def test_frames_under_the_window_get_l1_only():
    a, b = A[:, :10], B[:, :10]
    np.testing.assert_allclose(L1_SSIM(a, b), np.abs(a - b).mean(PIXELS), rtol=1e-5)


def test_each_head_meets_the_pooled_target():
    pooled = np.concatenate([B, B[:, -1:]], 1).reshape(2, 7, 2, 6, 2, 3).mean((2, 4))
    ours = MSE.over_heads([Head(pooled + 0.1, 2), Head(B + 0.2)], B)
    np.testing.assert_allclose(ours, [0.05, 0.05], rtol=1e-4)


def test_hidden_pixels_do_not_count_and_heads_are_weighted():
    predicted, target = np.random.default_rng(0).random((2, 1, 4, 4, 3), np.float32)
    visible = np.ones((1, 4, 4), bool)
    visible[0, 0, 0], coarse = False, predicted[:, ::2, ::2]
    fine = np.square(predicted - target)[visible].sum() / 48
    pooled = np.square(coarse - target.reshape(1, 2, 2, 2, 2, 3).mean((2, 4))).reshape(4, 3)
    target[0, 0, 0] = np.nan
    heads = Head(coarse, 2, weight=0.1), Head(predicted)
    found = Loss(l2=1).over_heads(heads, target, visible=visible)
    np.testing.assert_allclose(found, fine + 0.1 * pooled[1:].sum() / 12, rtol=1e-5)
