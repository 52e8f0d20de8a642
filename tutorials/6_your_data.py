# %% [markdown]
# # 6. Your own data
#
# First we play the colleague who sends you a MATLAB file: 100 frames of 16-QAM through a correlated 32×16 channel,
# with the frames on the last axis, and with an impulse in one sample of twenty.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from factorgraph_models import MIMO
from scipy.io import savemat

import factorgraph as fg
from factorgraph.files import read_problem

link = MIMO(receivers=32, transmitters=16, receive_correlation=0.7, noise_variance=0)
frames = [link.sample(seed) for seed in range(100)]
sent = np.stack([frame.symbols for frame in frames])
impulsive = fg.GaussianMixture(weights=[0.95, 0.05], variances=[0.01, 0.6])
received = impulsive.observe(np.stack([frame.observations for frame in frames]), np.random.default_rng(0))

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "capture.mat"
    savemat(path, {"H": np.dstack([frame.matrix for frame in frames]), "y": received.T})
    channel, observations = read_problem(path, path)
print(channel.shape, observations.shape)

# %% [markdown]
# Name the alphabet and run. If the noise is taken as Gaussian, a warning says that it is not. The default finds that
# out for itself, and learns a mixture in the frames that need one.

# %%
qam = fg.Constellation.qam(16)
gaussian = fg.infer(channel, observations, prior=qam, likelihood=fg.Gaussian())
default = fg.infer(channel, observations, prior=qam)
print(default.backend, "because", default.reason)

# %% [markdown]
# One short frame says little about the noise, so let the frames pool what they learn. From a
# shell this is `factorgraph infer capture.mat capture.mat --modulation qam16 --noise mixture --pool`.

# %%
learned = fg.infer(channel, observations, prior=qam, likelihood=fg.GaussianMixture(), pool=True)
print(learned.likelihood)

runs = {"taken as Gaussian": gaussian, "learned frame by frame": default, "learned from all frames": learned}
figure, panels = plt.subplots(1, 3, figsize=(11, 4), sharey=True, layout="constrained")
panels[0].set_ylabel("imaginary part")
for panel, (name, result) in zip(panels, runs.items(), strict=True):
    missed = (result.mean - sent).ravel()
    panel.plot(missed.real, missed.imag, ".", alpha=0.4)
    panel.set(xlim=(-1.5, 1.5), ylim=(-1.5, 1.5), xlabel="real part of a symbol's error", aspect=1)
    panel.set_title(f"{name}: {np.mean(~np.isclose(result.estimate, sent)):.1%} wrong")

# %% [markdown]
# A decoder wants soft bits. `llr` holds one for each of a symbol's four bits, and `with_llr` takes the decoder's
# answer back in. Here a pretend decoder is fairly sure of the first two bits of every symbol. What you hand back to
# a decoder is `extrinsic`: the output without its own input.
# [Tutorial 8](../docs/tutorials/8_decoded_blocks.md) has a real decoder.

# %%
from_decoder = np.zeros(default.llr.shape)
from_decoder[..., :2] = 4.0 * (1 - 2 * qam.bits(sent)[..., :2])
second = fg.infer(channel, observations, prior=qam.with_llr(from_decoder))
for name, llr in (("first pass", default.llr), ("second pass", second.extrinsic)):
    print(f"{name}: {np.mean((llr < 0) != qam.bits(sent)):.2%} of the bits are wrong")
plt.show()
