"""Writes tiny checkpoints with real PyTorch, and the frames that PyTorch decodes them to.

The networks are put together here, under the names that the authors' code gives its layers.
Run: python tests/codec/torch_import/checkpoints/make.py
"""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import prune

HERE = Path(__file__).parent
FRAMES = 5


def named(**children):
    return nn.ModuleDict(children)


def randomised(model):
    """Large enough that every layer, and every input, shows in the pictures."""
    for name, x in model.state_dict().items():
        if x.is_floating_point():
            x.normal_(std=1.3 / math.sqrt(x[0].numel()) if x.ndim > 1 else 0.3)
            if x.ndim == 1 and name.endswith(("running_var", "weight", "gamma")):
                x.abs_().add_(0.7)
    return model.eval()


def nerv(stem, *, norm=nn.Identity, transposed=False, coarse_head=False):
    def stage(inputs, width, s):
        if transposed:
            conv = named(conv=nn.ConvTranspose2d(inputs, width, s, s), up_scale=nn.Identity())
        else:
            shuffle = nn.PixelShuffle(s)
            conv = named(conv=nn.Conv2d(inputs, width * s * s, 3, padding=1), up_scale=shuffle)
        return named(conv=conv, norm=norm(width))

    linears = [nn.Linear(a, b) for a, b in pairwise([*stem, 2 * 2 * 3])]
    heads = [nn.Conv2d(3, 3, 1) if coarse_head else None, nn.Conv2d(2, 3, 1)]
    return randomised(
        named(
            stem=nn.ModuleList([x for linear in linears for x in (linear, nn.Identity())]),
            layers=nn.ModuleList([stage(2, 3, 3), stage(3, 2, 2)]),
            head_layers=nn.ModuleList(heads),
        )
    )


def unit_tanh(x):
    return torch.tanh(x) / 2 + 0.5


def nerv_frames(model, act, *, base=1.25, squash=unit_tanh):
    times = torch.tensor([index / FRAMES for index in range(FRAMES)])
    phases = [times * base**level * math.pi for level in range(model.stem[0].in_features // 2)]
    waves = [wave(phase) for phase in phases for wave in (torch.sin, torch.cos)]
    x = torch.stack(waves or [times], 1)
    for linear in model.stem[::2]:
        x = act(linear(x))
    x = x.view(FRAMES, 2, 2, 3)
    for stage in model.layers:
        x = act(stage.norm(stage.conv.up_scale(stage.conv.conv(x))))
    return squash(model.head_layers[-1](x))


def hnerv():
    def block(width):
        layers = named(
            dwconv=nn.Conv2d(width, width, 7, padding=3, groups=width),
            norm=nn.LayerNorm(width, eps=1e-6),
            pwconv1=nn.Linear(width, 4 * width),
            pwconv2=nn.Linear(4 * width, width),
        )
        layers.gamma = nn.Parameter(torch.ones(width))
        return nn.ModuleList([layers])

    def stage(inputs, width, s, side):
        conv = nn.Conv2d(inputs, width * s * s, side, padding=side // 2)
        return named(conv=named(upconv=nn.Sequential(conv, nn.PixelShuffle(s))), norm=nn.Identity())

    downs = [
        nn.ModuleList([nn.Conv2d(3, 4, 3, 3), nn.LayerNorm(4, eps=1e-6)]),
        nn.ModuleList([nn.LayerNorm(4, eps=1e-6), nn.Conv2d(4, 3, 2, 2)]),
    ]
    seed = named(conv=named(downconv=nn.Conv2d(3, 4, 1)))
    encoder = named(
        downsample_layers=nn.ModuleList(downs), stages=nn.ModuleList([block(4), block(3)])
    )
    decoder = nn.ModuleList([seed, stage(4, 3, 3, 1), stage(3, 2, 2, 3)])
    head = nn.Conv2d(2, 3, 3, padding=1)
    return randomised(named(encoder=encoder, decoder=decoder, head_layer=head))


def hnerv_embeddings(model, x):
    for down, (block,) in zip(model.encoder.downsample_layers, model.encoder.stages, strict=True):
        for layer in down:
            is_norm = isinstance(layer, nn.LayerNorm)
            x = layer(x.movedim(1, -1)).movedim(-1, 1) if is_norm else layer(x)
        mixed = block.pwconv1(block.norm(block.dwconv(x).movedim(1, -1)))
        x = x + (block.gamma * block.pwconv2(functional.gelu(mixed))).movedim(-1, 1)
    return x


def hnerv_frames(model, x):
    x = functional.gelu(model.decoder[0].conv.downconv(x))
    for stage in model.decoder[1:]:
        x = functional.gelu(stage.conv.upconv(x))
    return unit_tanh(model.head_layer(x))


def quantised(x):
    """Rounds `x` in place, and gives its parts: along the first axis in half, or else whole."""
    least, most = (x.amin(0, True).half(), x.amax(0, True)) if x.ndim > 1 else (x.min(), x.max())
    step = ((most - least) / 254).to(least.dtype)
    levels = ((x - least) / step).round().clamp(0, 255).to(torch.uint8)
    x.copy_(least.float() + step.float() * levels)
    return {"quant": levels, "min": least, "scale": step}


@torch.no_grad()
def main():
    torch.manual_seed(0)
    frames = {}

    def save(name, contents, pictures, **options):
        torch.save(contents, HERE / f"{name}.pth", **options)
        frames[name] = (255 * pictures.movedim(1, -1)).round().to(torch.uint8).numpy()

    model = nerv([8, 6], coarse_head=True)
    for layer in (model.stem[2], model.layers[0].conv.conv):
        prune.l1_unstructured(layer, "weight", 0.4)
    for layer in (model, model.stem[0]):
        layer.register_buffer("total_ops", torch.zeros(1, dtype=torch.float64))
        layer.register_buffer("total_params", torch.zeros(1, dtype=torch.float64))
    optimiser = torch.optim.Adam(model.stem[0].parameters(), lr=np.float64(1e-3))
    model.stem[0].bias.grad = torch.ones(6)
    optimiser.step()
    contents = {
        "epoch": 300,
        "state_dict": named(module=model).state_dict(),
        "val_best_psnr": torch.tensor(0),
        "optimizer": optimiser.state_dict(),
    }
    save("nerv_training", contents, nerv_frames(model, functional.silu))

    # Views of one buffer, at offsets and with their axes reversed.
    model = nerv([8, 6], norm=nn.InstanceNorm2d).half()
    state = model.state_dict()
    flat = torch.cat([x.permute(*range(x.ndim)[::-1]).flatten() for x in state.values()])
    parts = flat.split([x.numel() for x in state.values()])
    for (name, x), part in zip(list(state.items()), parts, strict=True):
        state[name] = part.view(x.shape[::-1]).permute(*range(x.ndim)[::-1])
    pictures = nerv_frames(model.float(), functional.gelu, base=2.0, squash=torch.sigmoid)
    save("nerv_legacy", state, pictures, _use_new_zipfile_serialization=False)

    model = nerv([1, 6], norm=nn.BatchNorm2d, transposed=True).bfloat16()
    state = model.state_dict()
    save("nerv_transposed", state, nerv_frames(model.float(), functional.leaky_relu))

    model = nerv([160, 4])
    parameters = dict(model.named_parameters())
    save("nerv_80_levels", parameters, nerv_frames(model, functional.gelu), pickle_protocol=4)

    model = nerv([8, 6, 6])
    save("nerv_deep_stem", model.state_dict(), nerv_frames(model, functional.relu))

    model, video = hnerv(), torch.randint(256, (FRAMES, 15, 20, 3), dtype=torch.uint8)
    embeddings = hnerv_embeddings(model, video[:, 2:14, 1:19].movedim(-1, 1) / 255)
    contents = {"epoch": 1, "state_dict": model.state_dict()}
    save("hnerv_training", contents, hnerv_frames(model, embeddings))

    state = {name: quantised(x) for name, x in model.state_dict().items() if "encoder" not in name}
    contents = {"embed": quantised(embeddings), "model": state}
    save("hnerv_quant_vid", contents, hnerv_frames(model, embeddings))
    np.savez_compressed(HERE / "frames.npz", video=video.numpy(), **frames)


if __name__ == "__main__":
    main()
