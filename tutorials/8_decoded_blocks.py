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
from scipy import sparse, special

import factorgraph as fg

DATA, CHECKS, BLOCKS = 384, 128, 60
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
# The decoder is belief propagation on the code's own graph. A check tells each of its bits what the others imply.
# The function returns the sum of what the checks say: the decoder's *extrinsic* LLRs, which leave out its input.

# %%
check_of, bit_of = np.nonzero(checks)
by_check, by_bit = (sparse.eye_array(ends.max() + 1, format="csr")[ends] for ends in (check_of, bit_of))


def decode(llr, iterations=20):
    from_checks = np.zeros((len(llr), check_of.size))
    for _ in range(iterations):
        from_bits = (llr + from_checks @ by_bit)[:, bit_of] - from_checks
        # A check multiplies tanh(LLR/2) over its other bits: here as a sum of logarithms and a count of signs.
        size, negative = np.log(np.tanh(np.clip(abs(from_bits), 1e-9, 30) / 2)), 1.0 * (from_bits < 0)
        other_sizes, other_signs = ((part @ by_check)[:, check_of] - part for part in (size, negative))
        from_checks = 2 * np.arctanh(np.exp(np.minimum(other_sizes, -1e-12))) * (1 - 2 * (other_signs % 2))
    return from_checks @ by_bit


# %% [markdown]
# The link has eight antennas at each end and sends 16-QAM, so a frame carries 32 bits and a block fills 16 frames.
# Each frame has a channel of its own. The bits are shuffled, so that one bad frame does not hit neighbouring checks.

# %%
qam, shuffle = fg.Constellation.qam(16), rng.permutation(DATA + CHECKS)
sent = encode(rng.integers(2, size=(BLOCKS, DATA)))
symbols = qam.points[sent[:, shuffle].reshape(-1, 8, 4) @ [8, 4, 2, 1]]
channels = np.stack([MIMO(receivers=8, transmitters=8).matrix(rng) for _ in symbols])

# %% [markdown]
# Now the loop. The detector's `extrinsic` LLRs go to the decoder, and the decoder's come back as a prior, by
# `with_llr`. Each side gets only what the other has found out, never its own word again. (Now and then the
# decoder is sure of a wrong bit. No symbols then fit both its word and the noise, and the detector warns.)


# %%
def receive(received, rounds, **options):
    """The detector's LLRs in the first round, and the share of blocks that are wrong after the last."""
    from_decoder, from_detector = np.zeros((2, *sent.shape))
    for turn in range(rounds):
        prior = qam.with_llr(from_decoder[:, shuffle].reshape(-1, 8, 4))
        from_detector[:, shuffle] = fg.infer(channels, received, prior=prior, **options).extrinsic.reshape(sent.shape)
        if turn == 0:
            first = from_detector.copy()
        from_decoder = decode(from_detector)
    wrong = (from_detector + from_decoder < 0) != sent
    return first, wrong[:, :DATA].any(axis=1).mean()


snrs_db, rates, first_llrs = [13, 14, 15, 16, 18, 20, 22], {}, {}
for snr_db in snrs_db:
    noise = fg.Gaussian(10 ** (-snr_db / 10))
    received = noise.observe(np.matvec(channels, symbols), rng)
    receivers = {
        "linear MMSE": (1, {"likelihood": noise, "backend": "lmmse"}),
        "default, one round": (1, {"likelihood": noise}),
        "default, three rounds": (3, {"likelihood": noise}),
    }
    for name, (rounds, options) in receivers.items():
        if 0 not in rates.setdefault(name, []):
            first_llrs[name, snr_db], rate = receive(received, rounds, **options)
            rates[name].append(rate)
    if snr_db == 15:
        first_llrs["expectation propagation", 15] = receive(received, 1, likelihood=noise, backend="covariance")[0]

_, blocks = plt.subplots(layout="constrained")
for name, curve in rates.items():
    print(f"{name:22}", *(f"{rate:.2f}" for rate in curve))
    blocks.plot(snrs_db[: len(curve)], curve, "o-", label=name)
blocks.set(xlabel="signal-to-noise ratio, dB", ylabel=f"share of {BLOCKS} blocks that are wrong")
blocks.legend()
plt.show()

# %% [markdown]
# On this small square channel the default is the search, and it needs several decibels less than linear MMSE.
#
# Are the LLRs honest? An LLR of size L claims that its bit is wrong with probability 1/(1 + e^L). We group the bits by
# that claim and count. An honest detector lies on the diagonal. Expectation propagation (`backend="covariance"`) makes
# far fewer errors than linear MMSE, but it is sure of too many of them, which is why it warned above.
# Groups with no error are left out, so the other two curves end in points that rest on a few errors and lie high.

# %%
_, honesty = plt.subplots(layout="constrained")
edges = np.append(0, np.geomspace(1e-4, 0.5, 9))
for name in ("linear MMSE", "default, one round", "expectation propagation"):
    llr = first_llrs[name, 15].ravel()
    claimed, is_wrong = special.expit(-abs(llr)), (llr < 0) != sent.ravel()
    groups = [(low <= claimed) & (claimed < high) for low, high in itertools.pairwise(edges)]
    points = np.array([(claimed[group].mean(), is_wrong[group].mean()) for group in groups if is_wrong[group].any()])
    information = 1 + special.log_expit(np.where(sent.ravel(), -llr, llr)).mean() / np.log(2)
    honesty.loglog(*points.T, "o-", label=f"{name.split(',')[0]}: {information:.2f} bits of information")
honesty.plot([1e-6, 0.5], [1e-6, 0.5], "k:", label="honest")
honesty.set(xlabel="claimed probability of error, at 15 dB", ylabel="observed share of errors")
honesty.legend()
plt.show()
