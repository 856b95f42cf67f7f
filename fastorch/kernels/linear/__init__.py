"""The search for objectives that follow from one inverse Gram matrix.

A downlink is solved as its dual uplink, which has the same rates at the same total power. So every
objective chooses uplink covariances, and a precoder is their MMSE receivers with the powers that
give each stream the same SINR as in the uplink.

Single-antenna users. With Γ = H^H H, every SINR follows from the diagonal of (Γ + P⁻¹)⁻¹, or of Γ⁻¹
for zero forcing. Moving one antenna at either end changes that inverse by rank one, so the kernel
scores each candidate's vector by the Sherman-Morrison formula. Powers are fixed during a move and
take one step after it. When the minimum rate is maximised or the power minimised, each user's SINR
shortfall has a Lagrange multiplier. In each round, two antennas in each of 16 layouts are forced
elsewhere and the others are optimised again. With many antennas the search anneals instead: each
antenna may accept a small loss, and scores only some of its candidates.

Users with several antennas send a stream from each, whose beam is fixed during a move; see `beams`.

The best layouts are refined with gradients from autograd. The minimum rate of an uplink is not
smooth, so its local ascent uses norms of the powers that approach their maximum.
"""
