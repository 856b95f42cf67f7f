"""Compiled CPU kernels, which take NumPy arrays and import nothing from the rest of the package.

Lanes. The matrices here are too small to fill a vector register, so every number instead holds 16
SIMD lanes of independent work: 16 starts of one search, or 16 channels being water-filled. `lanes`
lets such numbers be written like scalars.

Compiling. `compiler/` gives known Numba versions a lighter pipeline, and all versions a locked
cache with checksums. Indices are checked only under `NUMBA_BOUNDSCHECK=1`, so run the tests with it
after changing sizes. `NUMBA_DISABLE_JIT` does not affect the kernels, which cannot run as Python.

Precision. The capacity search runs in float32 up to a received SNR of 50 dB and 200 wavelengths,
and in float64 beyond. The linear search repeats a channel in float64 if its Gram matrix proves
ill-conditioned.

Threads. Kernels use `torch.get_num_threads()` threads. Each call is sized by elapsed time, so that
Ctrl-C and progress reports get through, and no channel's result depends on those sizes. Torch's
rounding does depend on the batch, so its batch sizes follow from a problem's sizes alone.

Overhead. For a single channel, arithmetic is only a quarter of a call's time. So whatever depends
only on the antenna arrays (`layout_of`, the search's plan) is cached between calls and must not be
modified, and `calling.py` reuses each thread's working memory. A kernel must therefore write its
memory before it reads it.

Other devices. They run the torch engines, `objectives/allocation/waterfill.py` and `receive_factor`
instead. The mathematics is implemented twice for that reason, and the torch version is tested
against the kernels. Likewise `kernels/predictor` repeats the network that torch trains. FAMA's
ports are always chosen on the CPU.

Port tables. A move needs only each candidate's channel vector, and a table lists those. So both
searches also run on tables: a point is then a port's number, and the few routines that compute
plane waves are replaced (`instead_of`, in each search's `ports.py`). The replacement happens at
compile time, so it costs a search on paths nothing.

On a table, a user's vector is their column at the base station's ports in use, and the base
station's vector is its row at the users' ports. Where both ends move, each lane therefore gathers
its own vectors. With more than 16 fixed antennas, a singular value decomposition first finds the
directions that a user's ports span. Spacings are compared in float64.

Matrices. Water-filling on a matrix needs no separate kernel, because the discrete Fourier transform
of its columns writes any matrix as N plane waves.

Ensembles. An ensemble is a batch of ordinary problems that share their positions (`Work.flat`), so
no objective needs to know of it. In both searches a candidate's utility is the sum of the members'
gains in nats or, for a quantile, a smooth count of the members above the quantile. Refinement
ascends ever sharper smooth approximations of the quantile.

Mutual coupling. A coupled array contributes log det(C + E^H Φ E) − log det C, so a move's score is
a ratio of two Schur complements. A fixed base station's coupling is part of the paths' signatures,
and costs nothing.
"""
