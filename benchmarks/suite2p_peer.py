"""Runs suite2p 1.1 on a movie, for movie.py: suite2p_peer.py MOVIE.npy BLOCK_SIDE RESULT.npz

It stands alone, so that suite2p and PyTorch can have an environment of their own.
"""

import sys
import time

import numpy as np
import torch
from suite2p import default_settings
from suite2p.registration import register

frames, side, cpu = np.load(sys.argv[1]).astype(np.int16), int(sys.argv[2]), torch.device("cpu")
sample = frames[np.linspace(0, len(frames) - 1, min(len(frames), 300)).astype(int)]
reference = register.compute_reference(sample, default_settings()["registration"], cpu)
began = time.perf_counter()
found = register.register_frames(
    frames, reference, np.empty_like(frames), block_size=(side, side), device=cpu
)
seconds = time.perf_counter() - began
(rows, columns, _, block_rows, block_columns, *_), (tops, lefts, counts, *_) = found[3:5]
shifts = np.stack([rows[:, None] + block_rows, columns[:, None] + block_columns], -1)
np.savez(
    sys.argv[3],
    seconds=seconds,
    shifts=shifts.reshape(len(frames), *counts, 2),
    rows=np.unique(np.mean(tops, 1)),
    columns=np.unique(np.mean(lefts, 1)),
)
