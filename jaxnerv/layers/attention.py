"""E-NeRV's transformer block. Tokens are (..., token, channel)."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import rearrange
from jax import Array

from jaxnerv.layers.activations import gelu
from jaxnerv.layers.linear import Dense


class TransformerBlock(nn.Module):
    """Self-attention and a GELU feed-forward, each with a residual, and no norm."""

    heads: int
    head_width: int
    feed_forward: int

    @nn.compact
    def __call__(self, tokens: Array) -> Array:
        width = tokens.shape[-1]
        joined = Dense(3 * self.heads * self.head_width, use_bias=False, name="qkv")(tokens)
        queries, keys, values = rearrange(
            joined, "... token (part head c) -> part ... head token c", part=3, head=self.heads
        )
        scores = jnp.einsum("...qc,...kc->...qk", queries, keys) * self.head_width**-0.5
        attended = rearrange(jax.nn.softmax(scores) @ values, "... head q c -> ... q (head c)")
        tokens += Dense(width, name="project")(attended)
        hidden = gelu(Dense(self.feed_forward, name="expand")(tokens))
        return tokens + Dense(width, name="contract")(hidden)
