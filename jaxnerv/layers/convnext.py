"""The encoder of HNeRV and DNeRV: ConvNeXt (Liu et al., 2022), one block to a stage."""

import flax.linen as nn
from jax import Array

from jaxnerv.layers.activations import gelu
from jaxnerv.layers.convolution import convolve_depthwise
from jaxnerv.layers.linear import Dense, Downsample, add_bias, fan_in_uniform
from jaxnerv.layers.norms import LayerNorm

_SIDE = 7
_LAYER_SCALE = 1e-6


class ConvNeXtBlock(nn.Module):
    """A depthwise 7×7 convolution, a layer norm and a ×4 MLP, as a scaled residual."""

    @nn.compact
    def __call__(self, features: Array) -> Array:
        width = features.shape[-1]
        kernel = self.param("kernel", fan_in_uniform, (_SIDE, _SIDE, 1, width), _SIDE**2)
        bias = self.param("bias", fan_in_uniform, (width,), _SIDE**2)
        mixed = LayerNorm(name="norm")(add_bias(convolve_depthwise(features, kernel), bias))
        mixed = Dense(width, name="contract")(gelu(Dense(4 * width, name="expand")(mixed)))
        scale = self.param("scale", nn.initializers.constant(_LAYER_SCALE), (width,), "float32")
        return features + scale * mixed


class ConvNeXt(nn.Module):
    """Shrinks a map by each stride in turn."""

    strides: tuple[int, ...]
    widths: tuple[int, ...]
    norm_first: bool = True
    """Whether the stages after the first normalise before they shrink, as HNeRV's do."""

    @nn.compact
    def __call__(self, features: Array) -> Array:
        for stage, (stride, width) in enumerate(zip(self.strides, self.widths, strict=True)):
            shrink = Downsample(width, stride, name=f"down_{stage}")
            norm = LayerNorm(name=f"norm_{stage}")
            is_early = stage and self.norm_first
            features = shrink(norm(features)) if is_early else norm(shrink(features))
            features = ConvNeXtBlock(name=f"block_{stage}")(features)
        return features
