"""Transformer blocks. Tokens are (..., token, channel)."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import rearrange
from jax import Array

from jaxnerv.layers.activations import gelu
from jaxnerv.layers.linear import Dense
from jaxnerv.layers.norms import LayerNorm


class TransformerBlock(nn.Module):
    """E-NeRV's: self-attention and a GELU feed-forward, each with a residual, and no norm."""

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
        tokens += Dense(width, name="project")(_attend(queries, keys, values))
        hidden = gelu(Dense(self.feed_forward, name="expand")(tokens))
        return tokens + Dense(width, name="contract")(hidden)


class Attention(nn.Module):
    """Multi-head attention from `tokens` to `context`."""

    heads: int
    head_width: int

    @nn.compact
    def __call__(self, tokens: Array, context: Array) -> Array:
        def split(name: str, source: Array) -> Array:
            mapped = Dense(self.heads * self.head_width, use_bias=False, name=name)(source)
            return split_heads(mapped, self.heads)

        attended = _attend(split("query", tokens), split("key", context), split("value", context))
        return Dense(tokens.shape[-1], name="project")(attended)


class PreNormBlock(nn.Module):
    """Self-attention, cross-attention if there is a context, and a feed-forward; each pre-norm."""

    heads: int
    head_width: int
    feed_forward: int

    @nn.compact
    def __call__(self, tokens: Array, context: Array | None = None) -> Array:
        normed = LayerNorm(name="self_norm")(tokens)
        tokens += Attention(self.heads, self.head_width, name="self")(normed, normed)
        if context is not None:
            normed = LayerNorm(name="cross_norm")(tokens)
            tokens += Attention(self.heads, self.head_width, name="cross")(normed, context)
        hidden = gelu(Dense(self.feed_forward, name="expand")(LayerNorm(name="norm")(tokens)))
        return tokens + Dense(tokens.shape[-1], name="contract")(hidden)


def split_heads(tokens: Array, heads: int) -> Array:
    return rearrange(tokens, "... token (head c) -> ... head token c", head=heads)


def join_heads(tokens: Array) -> Array:
    return rearrange(tokens, "... head token c -> ... token (head c)")


def _attend(queries: Array, keys: Array, values: Array) -> Array:
    scores = jnp.einsum("...qc,...kc->...qk", queries, keys) * keys.shape[-1] ** -0.5
    return join_heads(jax.nn.softmax(scores) @ values)
