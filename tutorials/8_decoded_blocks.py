# %% [markdown]
# # 8. From LLRs to decoded blocks
#
# A receiver does not stop at symbols. It hands a log-likelihood ratio (LLR) for each bit to a decoder, which believes
# it. So a detector must be honest about its doubts: one wrong bit with a huge LLR can sink a whole block.
#
# We need a code. This is a small low-density parity-check (LDPC) code of 384 data bits and 128 parity bits. Each data
# bit takes part in three checks. Parity bit i takes part in checks i and i + 1, so encoding is a running sum.

# %%
import itertools

import matplotlib.pyplot as plt
import numpy as np
from factorgraph_models import MIMO
from scipy import special

import factorgraph as fg

DATA, CHECKS, BLOCKS = 384, 128, 40
rng = np.random.default_rng(0)

on_data, used_pairs = np.zeros((CHECKS, DATA), int), np.zeros((CHECKS, CHECKS), bool)
used_pairs |= np.eye(CHECKS, k=1, dtype=bool) | np.eye(CHECKS, k=-1, dtype=bool)
for bit in range(DATA):
    chosen = []
    for _ in range(3):
        # Take the emptiest check. Two bits that shared two checks would make a short loop, so avoid that.
        crowding = on_data.sum(axis=1) + 100 * used_pairs[chosen].any(axis=0) + rng.random(CHECKS)
        crowding[chosen] = np.inf
        chosen.append(crowding.argmin())
    on_data[chosen, bit], used_pairs[np.ix_(chosen, chosen)] = 1, True
checks = np.hstack([on_data, np.eye(CHECKS, dtype=int) + np.eye(CHECKS, k=-1, dtype=int)])


def encode(data):
    return np.hstack([data, np.cumsum(data @ on_data.T, axis=1) % 2])


# %% [markdown]
# The link has eight antennas at each end and sends 16-QAM, so a frame carries 32 bits and a block fills 16 frames.
# Each frame has a channel of its own. The bits are shuffled, so that one bad frame does not hit neighbouring checks.
# `ParityChecks` takes the checks over the bits in the order in which they are sent, so we shuffle its columns too.

# %%
qam, shuffle = fg.Constellation.qam(16), rng.permutation(DATA + CHECKS)
code = fg.ParityChecks(checks[:, shuffle])
sent = encode(rng.integers(2, size=(BLOCKS, DATA)))[:, shuffle]
symbols = qam.points[sent.reshape(BLOCKS, 16, 8, 4) @ [8, 4, 2, 1]]
link = MIMO(receivers=8, transmitters=8)
channels = np.reshape([link.matrix(rng) for _ in range(BLOCKS * 16)], (BLOCKS, 16, 8, 8))

# %% [markdown]
# A plain receiver detects once, and hands the LLRs to `code.decode`, which is belief propagation on the code's graph.
# With `factors=[code]` the checks are part of the graph instead. The detector and the decoder then take turns, and each
# gets only what the other has found out, never its own word again. (A block that fails may never settle, and warns.)


# %%
def share_of_wrong_blocks(llr):
    return ((llr.reshape(sent.shape) < 0) != sent).any(axis=1).mean()


def detect(received, noise, **options):
    return fg.infer(channels, received, prior=qam, likelihood=noise, **options).llr.reshape(sent.shape)


snrs_db, links = [13, 14, 15, 16, 18, 20, 22], {}
rates = {"linear MMSE, then decoder": [], "default, then decoder": [], "joint": []}
for snr_db in snrs_db:
    noise = fg.Gaussian(10 ** (-snr_db / 10))
    received = noise.observe(np.matvec(channels, symbols), rng)
    linear, default, joint = rates.values()
    if 0 not in linear:
        linear.append(share_of_wrong_blocks(code.decode(detect(received, noise, backend="lmmse"))))
    if 0 not in default:
        default.append(share_of_wrong_blocks(code.decode(detect(received, noise))))
    if 0 not in joint:
        joint.append(share_of_wrong_blocks(detect(received, noise, factors=[code])))
    links[snr_db] = received, noise

_, blocks = plt.subplots(layout="constrained")
for name, curve in rates.items():
    print(f"{name:26}", *(f"{rate:.2f}" for rate in curve))
    blocks.plot(snrs_db[: len(curve)], curve, "o-", label=name)
blocks.set(xlabel="signal-to-noise ratio, dB", ylabel=f"share of {BLOCKS} blocks that are wrong")
blocks.legend()
plt.show()

# %% [markdown]
# On this small square channel the default is the search, and it needs several decibels less than linear MMSE.
#
# Are the LLRs honest? An LLR of size L claims that its bit is wrong with probability 1/(1 + eᴸ). We group the bits by
# that claim and count. An honest detector lies on the diagonal. Expectation propagation (`backend="covariance"`) makes
# far fewer errors than linear MMSE, but it is sure of too many of them, which is why it warns.
# Groups with no error are left out, so a curve may end in a point that rests on a few errors and lies high.

# %%
_, honesty = plt.subplots(layout="constrained")
edges = np.append(0, np.geomspace(1e-4, 0.5, 9))
for name, backend in {"linear MMSE": "lmmse", "default": "auto", "expectation propagation": "covariance"}.items():
    llr = detect(*links[15], backend=backend).ravel()
    claimed, is_wrong = special.expit(-abs(llr)), (llr < 0) != sent.ravel()
    groups = [(low <= claimed) & (claimed < high) for low, high in itertools.pairwise(edges)]
    points = np.array([(claimed[group].mean(), is_wrong[group].mean()) for group in groups if is_wrong[group].any()])
    information = 1 + special.log_expit(np.where(sent.ravel(), -llr, llr)).mean() / np.log(2)
    honesty.loglog(*points.T, "o-", label=f"{name}: {information:.2f} bits of information")
honesty.plot([1e-6, 0.5], [1e-6, 0.5], "k:", label="honest")
honesty.set(xlabel="claimed probability of error, at 15 dB", ylabel="observed share of errors")
honesty.legend()
plt.show()

# %% [markdown]
# A real receiver knows neither the channel nor the noise. Here four users send to eight antennas, so a codeword fills
# 32 frames, which share a channel and follow four frames of pilots. One call learns the channel and the noise, detects
# and decodes. Each bit that the code mends serves as a pilot in the next round. `satisfied` says where the checks hold.

# %%
pilots = np.fft.fft(np.eye(4))
data = symbols.reshape(BLOCKS, 32, 4)
channel = np.stack([MIMO(receivers=8, transmitters=4).matrix(rng) for _ in range(BLOCKS)])
frames = np.concatenate([np.broadcast_to(pilots, (BLOCKS, 4, 4)), data], axis=1)
received = fg.Gaussian(0.04).observe(frames @ channel.mT, rng)

apart = fg.infer(fg.UnknownMatrix(pilots), received, prior=qam)
together = fg.infer(fg.UnknownMatrix(pilots), received, prior=qam, factors=[code])
for name, result, llr in (
    ("apart", apart, code.decode(apart.llr.reshape(sent.shape))),
    ("together", together, together.llr),
):
    error = np.mean(abs(result.matrix - channel) ** 2)
    print(f"{name:9} wrong blocks {share_of_wrong_blocks(llr):.3f}, squared error of the channel {error:.4f}")
print(f"the checks fail in {np.mean(~together.satisfied):.3f} of the blocks")
