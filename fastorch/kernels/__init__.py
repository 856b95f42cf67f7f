"""Compiled CPU code. It knows NumPy arrays only, and nothing of the rest of the package.

The matrices here are too small to fill a vector register, so every number is instead 16 lanes of
independent work: 16 starts of one search, or 16 channels being water-filled. `lanes` makes such
numbers read like scalars.

`compiler/` gives known Numba versions a lighter pipeline, and all versions a locked cache with
checksums. Indices are checked only under `NUMBA_BOUNDSCHECK=1`, so run the tests with it after
changing sizes. `NUMBA_DISABLE_JIT` does not reach the kernels, which have no form in Python. The
search for capacity runs in float32 up to a received SNR of 50 dB and 200 wavelengths, and in
float64 beyond; the other repeats a channel in float64 if its Gram matrix proves ill-conditioned.
Kernels use `torch.get_num_threads()` threads.

A kernel's calls are sized by the clock, so that Ctrl-C and progress get through, and no channel's
answer depends on them. Torch rounds by the batch, so its batches follow from a problem's sizes
alone.

One channel's arithmetic takes a quarter of its call. So what depends only on the arrays
(`layout_of`, the search's plan) is kept between calls and must not be changed, and `calling.py`
keeps each thread's working memory. A kernel must therefore write its memory before it reads it.

Other devices run the engines in torch, `objectives/waterfill.py` and `receive_factor` instead: the
same mathematics in torch, kept twice for that reason, and tested against the kernels. Likewise
`kernels/predictor` repeats the network that torch trains. FAMA's ports are always chosen on the
CPU.

A move only needs each candidate's vector, and a table lists them. So both kernels run on tables,
with a point as a port's number, and with the few routines that compute plane waves replaced
(`instead_of`, in each search's `ports.py`). The choice is made while compiling, so it costs paths
nothing.

A user's vector is their column at the base station's ports in use; the base station's is its row at
the users'. Where both ends move, each lane therefore gathers its own. Past 16 fixed antennas, a
singular value decomposition first finds the directions that a user's ports span. Spacings are
compared in float64.

Water-filling needs no kernel of its own: any matrix is N plane waves, by the discrete Fourier
transform of its columns.

An ensemble is a batch of ordinary problems that share their points (`Work.flat`), so no objective
knows of it. In both kernels a place is worth the sum of its members' gains in nats; for a quantile,
a smooth count of the members above it. Refinement climbs ever sharper forms of the quantile.

With coupling an array gains log det(C + E^H Φ E) − log det C, so a move's score is a ratio of two
Schur complements. A fixed base station's coupling is part of the paths' signatures, and costs
nothing.
"""
