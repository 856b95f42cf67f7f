"""The search for objectives that are read from one inverse Gram matrix.

A downlink is its dual uplink, which has the same rates at the same total power. So every objective
chooses uplink covariances, and a precoder is their MMSE receivers with the powers that give each
stream the same SINR.

Single-antenna users. With Γ = H^H H, every SINR is read from the diagonal of (Γ + P⁻¹)⁻¹, or for
zero forcing of Γ⁻¹. Moving one antenna at either end changes that diagonal by rank one, so the
kernel scores each candidate's vector by Sherman-Morrison. Powers are held during a move and take
one step after it; under a least rate or power, each user's shortfall carries a price. In each round
two antennas of 16 layouts are forced elsewhere and the others answer. With many antennas it anneals
instead: each may move for a small loss, and scores only some of its places.

Users with several antennas send a stream from each, with its beam held during a move; see `beams`.

Finalists are refined with slopes from autograd. The least rate of an uplink has corners, so it
climbs norms of the powers that close in on their maximum.
"""
