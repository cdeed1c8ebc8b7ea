"""What `method="auto"` adds to the engines that it chooses among.

Particles can describe any posterior, but fail where the process noise is small beside it. The
Gaussian smoother does not mind that, but fails where the posterior has several modes. `handover`
runs the first, and answers with the second while the particles fail and it forecasts as well.

1. The gap between the particles' two halves is a running mean, in standard deviations. When it
   passes 0.15, the Gaussian smoother catches up on the pending readings and the 256 before them.
   From a stream's start it may be a mixture (`opening`). For a scalar state, the gap must rise
   three times in a row above 0.15, or pass 0.45.
2. Both then take every reading. Its lead is the sum of the differences between their log predictive
   densities. Each is clipped to 3 and fades by 1% a reading, and the sum is kept within 20.
3. It answers, for all pending estimates, unless its lead is under -5. After an alarm of its own in
   the last 64 readings, it needs a lead of 5 and a gap above 0.15.
4. If the gap passes 0.5 the particles are lost. It then answers despite an alarm of curvature; or,
   with no alarm, from behind, and under a lead of -15 marks those estimates as not reliable.
5. Otherwise, at a lead of -20 it sleeps for 256 readings or more.

The switches depend on the readings and the seed alone. The log-likelihood takes the Gaussian
smoother's densities for the readings that it answered for or caught up on.

If a component has no noise, the Gaussian smoother is tried after 8 readings, whatever the gap.
Where it does not fit, `ancestors` looks only as far ahead as leaves 2 sqrt(N) effective ancestors.
An estimate with under 5 is not reliable. A simulator is treated alike, but waits for the gap.
"""
